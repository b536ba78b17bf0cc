"""Cohorts made from known coefficients, so that the model has closed forms."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.transform import Rotation
from sklearn.decomposition import PCA

import morpho
from morpho.mesh.icosphere import icosphere
from tests.cohorts import shell
from tests.harmonics.oracles import linear_series

DEGREE, BANDWIDTH, N = 4, 0.01, 9
ELL = np.repeat(np.arange(DEGREE + 1), 2 * np.arange(DEGREE + 1) + 1)
KERNEL = np.exp(-ELL * (ELL + 1) * BANDWIDTH)[:, None]
POINTS, FACES = icosphere(2)


def random_affine(rng):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.random(rng=rng).as_matrix() * rng.uniform(0.9, 1.1, 3)
    affine[:3, 3] = rng.normal(0, 20, 3)
    return affine


def mesh(coefficients, affine):
    vertices = morpho.WFSRepresentation(coefficients, 0, None).evaluate(POINTS)
    return morpho.Surface(vertices @ affine[:3, :3].T + affine[:3, 3], FACES, POINTS)


def outline(scale=1.0):
    shape = np.zeros((len(ELL), 3))
    shape[:4] = linear_series(scale * np.diag([20.0, 30, 25]), (5, -10, 15))
    return shape


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """(cohort, coefficients in the common space by scan and surface, their means by subject)."""
    rng = np.random.default_rng(3)
    shapes = np.array([outline(), outline(1.1)]) + rng.normal(0, 0.5, (N + 1, 2, len(ELL), 3))
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("known") / "c", create=True)
    for i, pair in enumerate(shapes):  # the first subject has two visits
        pose = random_affine(rng)
        surfaces = tuple(mesh(each, pose) for each in pair)
        name = f"s{max(i, 1)}", f"v{i}"
        cohort.add_scan(*name, whole=surfaces, affine=np.linalg.inv(pose), space="atlas")
    return cohort, shapes, np.array([shapes[:2].mean(axis=0), *shapes[2:]])


@pytest.fixture(scope="module")
def model(known):
    return known[0].model(BANDWIDTH, DEGREE)


@pytest.mark.slow
def test_the_template_counts_each_subject_once(model, known):
    mean = known[2].mean(axis=0)
    assert model.space == "atlas"
    for surface, expected in [("white", mean[0]), ("pial", mean[1]), ("middle", mean.mean(axis=0))]:
        assert_allclose(model.template("whole", surface).coefficients, expected, atol=1e-4)


@pytest.mark.slow
def test_displacement_and_trajectory(model, known):
    cohort, shapes, people = known
    scan, own, mean = cohort["s3"].scans[0], shapes[3, 1], people[:, 1].mean(axis=0)
    assert_allclose(model.affine(scan), scan.affine)
    assert_allclose(model.displacement(scan, "whole").coefficients, own - mean, atol=1e-4)
    path = model.trajectory(scan, "whole")
    assert list(path) == pytest.approx(np.linspace(0, 1, 11))
    for scale, series in path.items():
        assert series.bandwidth == BANDWIDTH
        assert_allclose(series.coefficients, (1 - scale) * own + scale * mean, atol=1e-4)


def test_variance_and_variability(model, known):
    each = known[2].var(axis=0, ddof=1)
    pooled = [each[1, degree == ELL].mean(axis=0) for degree in range(DEGREE + 1)]
    assert_allclose(model.variance["whole"]["pial"], pooled, rtol=1e-3)
    total = (each * KERNEL**2).sum() / 2
    assert model.variability() == pytest.approx(total, rel=1e-4)
    # On its trajectory a subject is a mix of N independent ones, with these weights.
    weights = 0.4 / N + 0.6 * np.eye(N)[0]
    assert model.variability(0.4) == pytest.approx(total * weights @ weights, rel=1e-4)


def test_statistics_of_the_coefficients(model, known):
    sample = known[2][:, 1]
    table = model.statistics("whole")
    test = stats.jarque_bera(sample, axis=0)
    r = np.abs([np.corrcoef(sample[:, :, axis].T) for axis in range(3)])
    expected = {
        "mean": sample.mean(axis=0),
        "std": sample.std(axis=0, ddof=1),
        "jarque_bera": test.statistic,
        "p": test.pvalue,
        "correlation": (r.sum(axis=1).T - 1) / (len(ELL) - 1),
    }
    for name, values in expected.items():
        assert_allclose(table[name], values.ravel(), atol=1e-3)
    assert table.loc[(2, -1, "z"), "mean"] == pytest.approx(expected["mean"][5, 2], abs=1e-4)
    checks = model.checks().loc[("whole", "pial")]
    assert checks["not_normal"] == np.mean(test.pvalue < 0.05)
    assert checks["correlation"] == pytest.approx(expected["correlation"].mean(), abs=1e-4)
    null = stats.beta(N / 2 - 1, N / 2 - 1, loc=-1, scale=2)  # of Pearson's r
    assert checks["chance_correlation"] == pytest.approx(null.expect(abs), rel=1e-6)


def test_distance_between_features_is_that_between_surfaces(model, known):
    cohort, shapes, _ = known
    features = model.features()
    assert features.index.tolist() == list(model.scans.itertuples(index=False, name=None))
    expected = (shapes * KERNEL).reshape(N + 1, -1) / np.sqrt(8 * np.pi)
    assert_allclose(features, expected, atol=1e-4)
    assert features.columns[75 + 3 * 5 + 2] == ("whole", "pial", 2, -1, "z")
    a, b = (model.aligned(cohort[s].scans[0], "whole", "middle").evaluate() for s in ("s2", "s3"))
    gap = np.diff(model.features(surface="middle").iloc[2:4], axis=0)
    assert np.linalg.norm(gap) == pytest.approx(np.sqrt(((a - b) ** 2).sum(1).mean()), rel=0.01)


def test_modes_are_scikit_learns_principal_components(model, known):
    _, shapes, people = known
    scans, subjects = ((each * KERNEL).reshape(len(each), -1) for each in (shapes, people))
    pca = PCA(N - 1, whiten=True).fit(subjects / np.sqrt(8 * np.pi))
    modes = model.modes(50)
    assert len(modes) == N - 1
    assert_allclose(modes.table["std"] ** 2, pca.explained_variance_, rtol=1e-3)
    assert_allclose(model.modes(2).table["share"], pca.explained_variance_ratio_[:2], rtol=1e-3)
    scores = modes.scores.iloc[:, 2:].to_numpy()
    assert_allclose(scores, pca.transform(scans / np.sqrt(8 * np.pi)), atol=2e-3)
    # All the modes together give a subject back.
    mean = people[:, 0].mean(axis=0)
    steps = [modes.surface(i + 1, s, "whole", "white") for i, s in enumerate(scores[4])]
    assert_allclose(mean + sum(s.coefficients - mean for s in steps), shapes[4, 0], atol=1e-3)


@pytest.mark.slow
def test_procrustes_removes_every_affine_difference(tmp_path):
    rng = np.random.default_rng(4)
    shape = outline() + rng.normal(0, 1, (len(ELL), 3))
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    for i in range(4):
        cohort.add_scan(f"s{i}", whole=mesh(shape, random_affine(rng)))
    model = cohort.model(0, DEGREE)
    assert model.space == "Procrustes"
    for subject in cohort:
        assert_allclose(model.displacement(subject.scans[0], "whole").coefficients, 0, atol=1e-3)
    assert model.variability() < 1e-6
    with pytest.raises(morpho.InputError, match="no modes"):
        model.modes()
    with pytest.raises(morpho.InputError, match="no affine"):
        cohort.model(space="pipeline")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Flagged scans")  # opposite bumps have one spectrum
def test_procrustes_keeps_the_mean_size_and_what_is_not_affine(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    bump = np.zeros((len(ELL), 3))
    bump[10, 0] = 4.0
    ball = np.zeros_like(bump)
    ball[:4] = linear_series(20 * np.eye(3), (0, 0, 0))
    for i, (size, sign) in enumerate([(0.9, 1), (0.9, -1), (1.3, 1), (1.3, -1)]):
        pose = np.diag([size, size, size, 1])
        pose[:3, 3] = i
        cohort.add_scan(f"s{i}", whole=mesh(ball + sign * bump, pose))
    model = cohort.model(0, DEGREE)
    assert_allclose(model.template("whole").evaluate(POINTS), 22 * POINTS + 1.5, atol=1e-3)
    assert_allclose(
        model.displacement(cohort["s1"].scans[0], "whole").coefficients, -1.1 * bump, atol=1e-3
    )
    modes = model.modes()
    assert len(modes) == 1
    assert_allclose(np.abs(modes.scores["mode_1"]), np.sqrt(3 / 4), rtol=1e-3)


@pytest.mark.slow
def test_triangles_show_the_statistics(model):
    for kind, column in [("std", "std"), ("mean", "mean"), ("normality", "p")]:
        image = model.plot(kind).axes[2].images[0].get_array()
        assert image[2, DEGREE - 1] == model.statistics("whole").loc[(2, -1, "z"), column]
        assert image.count() == len(ELL)
    line = model.plot("variance").axes[0].lines[1]
    assert_allclose(line.get_ydata(), model.variance["whole"]["pial"]["y"], rtol=1e-4)
    stream = io.BytesIO()
    model.plot("correlation").savefig(stream, format="svg")
    assert b"independent ones would give 0.29" in stream.getvalue()


@pytest.mark.slow
def test_modes_and_a_trajectory_are_drawn(model, known):
    panels = model.modes().plot([2]).axes[:3]
    assert [axes.get_title() for axes in panels] == ["−3 SD", "template", "+3 SD"]
    assert panels[0].get_ylabel().startswith("mode 2")
    figure = model.plot("trajectory", scan=known[0]["s2"].scans[0], scales=[0, 1])
    assert [axes.get_title() for axes in figure.axes[:2]] == ["scale 0", "scale 1"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m: m.statistics("left"), "no part 'left'"),
        (lambda m: m.features(surface="gray"), "no surface 'gray'"),
        (lambda m: m.modes(0), "count is 0"),
        (lambda m: m.modes(2).surface(3, 1, "whole"), "from 1 to 2"),
        (lambda m: m.modes(surface="pial").surface(1, 1, "whole", "white"), "of the pial"),
        (lambda m: m.variability(2), "from 0 to 1"),
        (lambda m: m.plot("trajectory"), "needs scan="),
        (lambda m: m.plot("sd"), "Did you mean 'std'"),
    ],
)
def test_refusals(model, call, words):
    with pytest.raises(morpho.InputError, match=words):
        call(model)


@pytest.mark.slow
def test_too_few_subjects_or_too_little_memory(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "c", create=True, memory="1MB")
    cohort.add_scan("a", whole=shell(level=5))
    with pytest.raises(morpho.InputError, match="need 3 subjects"):
        cohort.model().checks()
    for name, radius in [("b", 40), ("c", 41), ("d", 42), ("e", 43)]:
        cohort.add_scan(name, whole=shell(radius, level=5))
    with pytest.raises(morpho.InputError, match="lower degree"):
        cohort.model(degree=70).features()
