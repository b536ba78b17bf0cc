import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage, stats

from morpho.mesh.icosphere import icosphere
from morpho.stats.domain import Domain
from morpho.stats.inference import Inference, analyse, correct
from morpho.stats.models import CorrelationModel, HotellingModel, LinearModel
from morpho.stats.random_field import RandomField, f_density, hotelling_density, t_density
from morpho.stats.resels import count_resels


def sphere(fwhm):
    return (2, 0, 4 * np.pi / fwhm**2)


def geometric_resels(domain, fwhm=1.0, tested=None):
    tested = np.ones(domain.n_points, bool) if tested is None else tested
    return count_resels(domain, tested, domain.coordinates, fwhm**-2)


@pytest.mark.parametrize(
    ("resels", "df", "height", "expected"),
    [
        ((0, 0, 0, 213), 22, 5.35, 0.1039),
        ((0, 0, 0, 213), 22, 5.43, 0.0897),
        (sphere(0.2262), 22, 4.5, 0.204),
        (sphere(0.2262), 22, 4.851, 0.1),
        (sphere(0.1257), 26, 5.19, 0.0994),
        (sphere(0.1257), 26, 5.494, 0.05),
    ],
)
def test_peak_p_of_the_published_examples(resels, df, height, expected):
    p = RandomField("t", df, resels).peak_p(stats.t.sf([height], df))
    assert_allclose(p, expected, rtol=2.5e-3)


@pytest.mark.parametrize(
    ("field", "heights", "expected"),
    [
        (("t", 20, 1, 1), [6, 7], [0.074956, 0.013899]),
        (("F", 20, 3, 1), [20, 30], [0.104490, 0.008386]),
        (("F", 18, 3, 3), [25, 35], [0.067339, 0.009329]),
    ],
)
def test_peak_p_equals_what_brainstat_gave(field, heights, expected):
    """From `stat_threshold` of BrainStat 0.7.0, which interpolates in a table."""
    kind, df, rank, directions = field
    theory = RandomField(kind, df, (1, 20, 150, 300), np.inf, rank, directions)
    assert_allclose(theory.euler(np.array(heights, float)), expected, rtol=3e-3)


@pytest.mark.parametrize("dimension", range(4))
def test_densities_agree_where_their_fields_coincide(dimension):
    t = np.array([2.0, 3.5, 6.0])
    assert_allclose(f_density(dimension, t**2, 12, 1), 2 * t_density(dimension, t, 12))
    assert_allclose(hotelling_density(dimension, t**2, 12, 1), 2 * t_density(dimension, t, 12))
    assert_allclose(t_density(dimension, t, 1e8), t_density(dimension, t, np.inf), rtol=1e-4)
    for count in (2, 3, 4):  # with many scans both are χ² fields
        ours = hotelling_density(dimension, t**2, 1e8, count)
        assert_allclose(ours, f_density(dimension, t**2, 1e8, count), rtol=1e-3)
        assert_allclose(hotelling_density(0, t**2, 9, count), stats.f.sf(t**2, count, 9))


@pytest.mark.parametrize("df", [2, 4, 22, 5000])
@pytest.mark.parametrize("resels", [(1, 20, 300, 900), (-60, -90, 500, 100), (1, 0.1, 0.01)])
@pytest.mark.parametrize(("kind", "rank", "directions"), [("t", 1, 1), ("F", 3, 1), ("F", 3, 3)])
def test_peak_p_is_monotone_and_bounded(df, resels, kind, rank, directions):
    single = np.logspace(-60, 0, 600)
    p = RandomField(kind, df, resels, 1e5, rank, directions).peak_p(single)
    assert (np.diff(p) >= 0).all()
    assert (single <= p).all()
    assert (p <= np.minimum(1e5 * single, 1)).all()


def test_resels_of_known_shapes():
    box = np.ones((5, 6, 7), bool)
    resels, shares = geometric_resels(Domain.lattice(box, (1, 2, 3)), 2.0)
    a, b, c = 2, 5, 9
    assert_allclose(resels, [1, a + b + c, a * b + b * c + c * a, a * b * c])
    assert_allclose(shares.sum(), a * b * c)
    assert_allclose(geometric_resels(Domain.lattice(box[:1], (1, 1, 1)))[0], [1, 11, 30, 0])

    hollow = box.copy()
    hollow[2, 2:4, 2:5] = False
    masked = geometric_resels(Domain.lattice(hollow, (1, 1, 1)))[0]
    assert masked[0] == 2
    assert_allclose(geometric_resels(Domain.lattice(box, (1, 1, 1)), 1, hollow.ravel())[0], masked)

    points, faces = icosphere(4)
    assert_allclose(geometric_resels(Domain.mesh(points, faces), 0.2)[0], sphere(0.2), rtol=2e-3)
    north = points[:, 2] > -1e-9  # the equator runs along edges
    for resels, _ in (
        geometric_resels(Domain.mesh(points, faces, north)),
        geometric_resels(Domain.mesh(points, faces), 1, north),
    ):
        assert_allclose(resels, [1, np.pi, 2 * np.pi], rtol=2e-3)


@pytest.mark.parametrize(("scans", "tolerance"), [(10, 0.1), (200, 0.03)])
def test_residuals_give_the_smoothness_of_the_noise(scans, tolerance):
    rng, domain = np.random.default_rng(0), Domain.lattice(np.ones((24,) * 3, bool), (2, 2, 2))
    sigma = 10 / 2 / np.sqrt(8 * np.log(2))
    white = rng.standard_normal((scans, 24, 24, 24), np.float32)
    values = ndimage.gaussian_filter(white, (0, sigma, sigma, sigma), mode="wrap").reshape(
        scans, -1
    )
    values = values * rng.uniform(1, 9, 24**3) + rng.normal(size=24**3)  # neither is noise
    inference = Inference("rft")
    field = analyse(LinearModel(np.ones((scans, 1)), [[1]]), values, domain, inference)
    assert_allclose(correct([field], domain, inference).details["fwhm"], 10, rtol=tolerance)


def test_fixed_smoothness_repeats_the_papers():
    points, faces = icosphere(6)
    domain, inference = (
        Domain.mesh(100 * points, faces),
        Inference("rft", tail="greater", fwhm=22.62),
    )
    values = np.tile(stats.zscore(np.arange(23.0), ddof=1)[:, None], len(points))
    values[:, 0] += 4.851 / np.sqrt(23)
    field = analyse(LinearModel(np.ones((23, 1)), [[1]]), values, domain, inference)
    result = correct([field], domain, inference)
    assert_allclose(result.p_corrected[0][:2], [0.1, 1], rtol=2e-3)
    assert "not estimated" in result.warnings[0]


@pytest.mark.parametrize("name", ["t", "F", "hotelling", "correlation"])
def test_expected_euler_characteristic_matches_simulated_maps(name):
    """Many strips of smooth noise, on which the Euler characteristic is the number of runs."""
    rng, mask = np.random.default_rng(1), np.zeros((1, 160, 500), bool)
    mask[:, ::2] = True
    noise = ndimage.gaussian_filter1d(rng.standard_normal((2, 12, 80, 500)), 4, mode="wrap")
    first, second = noise.reshape(2, 12, -1)
    matrix = np.column_stack([np.ones(12), rng.normal(size=(12, 2))])
    model, data = {
        "t": (LinearModel(matrix, [[0, 1, 0]]), first),
        "F": (LinearModel(matrix, np.eye(3)[1:]), first),
        "hotelling": (HotellingModel(matrix, [[0, 1, 0]]), [first, second]),
        "correlation": (CorrelationModel(matrix), [first, second]),
    }[name]
    field = analyse(model, data, Domain.lattice(mask, (1, 1, 1)), Inference("rft"))
    theory = RandomField(
        field.kind, field.df, tuple(field.resels), np.inf, field.df_numerator, field.directions
    )
    height = theory.critical(0.05)
    above = (field.stat > height).reshape(80, 500).astype(int)
    assert_allclose((np.diff(above, prepend=0) == 1).sum(), theory.euler(height), rtol=0.1)


def test_cluster_p_follows_friston_1994():
    height, resels = stats.norm.isf(0.001), 500
    clusters = resels * (4 * np.log(2)) ** 1.5 / (2 * np.pi) ** 2 * (height**2 - 1)
    clusters *= np.exp(-(height**2) / 2)
    rate = (0.75 * np.sqrt(np.pi) * clusters / (0.001 * resels)) ** (2 / 3)
    ours = RandomField("z", np.inf, (0, 0, 0, resels)).clusters_above(np.array([0.7]), 0.001)
    assert_allclose(ours, clusters * np.exp(-rate * 0.7 ** (2 / 3)))
