import io

import matplotlib as mpl
import numpy as np
import pytest

import morpho
from morpho.mesh.icosphere import icosphere
from morpho.plotting.colours import significance_paint
from morpho.plotting.render import render
from morpho.report.figures.slices import mesh_section
from tests.report.support import BLOB, panels, texts, tinted


@pytest.mark.parametrize(
    ("view", "part", "toward", "side"),
    [
        ("lateral", "left", (-1, 1, 0), "left"),  # a left hemisphere faces left
        ("medial", "left", (1, 1, 0), "right"),
        ("lateral", "right", (1, 1, 0), "right"),
        ("medial", "right", (-1, 1, 0), "left"),
        ("dorsal", "left", (-1, 0, 1), "left"),
        ("ventral", "left", (-1, 0, -1), "right"),
        ("anterior", "left", (-1, 1, 0), "right"),
        ("posterior", "left", (-1, -1, 0), "left"),
    ],
)
def test_no_view_is_mirrored_and_the_far_side_is_hidden(view, part, toward, side):
    points, faces = icosphere(3)
    height = points @ toward / np.sqrt(2)
    image = render(
        points,
        faces,
        view,
        part,
        height,
        cmap=mpl.colormaps["bwr"],
        shown=abs(height) > 0.9,
        size=100,
    )
    assert not tinted(image, "cool").any()
    columns = np.nonzero(tinted(image, "warm"))[1]
    assert columns.mean() == pytest.approx(50 + 47 * 0.67 * (-1 if side == "left" else 1), abs=4)


def test_a_plane_cuts_a_sphere_in_its_circle():
    segments = mesh_section(*icosphere(4), 2, 0.6)
    np.testing.assert_allclose(np.linalg.norm(segments, axis=2), 0.8, atol=2e-3)
    length = np.linalg.norm(segments[:, 0] - segments[:, 1], axis=1).sum()
    assert length == pytest.approx(2 * np.pi * 0.8, rel=5e-3)


@pytest.mark.slow
def test_planted_thinning_is_cool_and_on_the_left_frontal_lobe(planted):
    figure = planted[1].thickness.plot()
    views = panels(figure)
    assert {name for name, image in views.items() if tinted(image, "cool").any()} == {
        "Left, lateral"
    }
    lateral = views["Left, lateral"]
    assert np.nonzero(tinted(lateral, "cool"))[1].mean() < 0.4 * lateral.shape[1]
    assert "t(9)" in texts(figure)  # 12 scans, 3 columns
    assert "corrected p ≤ 0.05 (family-wise error by permutation, two-sided)" in texts(figure)


@pytest.mark.slow
def test_a_map_with_nothing_significant_is_drawn_whole_and_says_so(planted):
    figure = planted[1].thickness.plot("effect", max_p=1e-4)  # 199 permutations cannot reach it
    assert "Not thresholded: no point reaches corrected p ≤ 0.0001" in texts(figure)
    assert "effect (mm)" in texts(figure)
    assert tinted(panels(figure)["Left, lateral"], "cool").any()


@pytest.mark.slow
def test_slices_put_the_left_on_the_left_whatever_the_voxel_order(imported):
    figure = imported[1]["gm"].plot(near=BLOB)
    for axes, place, letters in zip(
        figure.axes, [BLOB[1:], BLOB[::2], BLOB[:2]], ["PA", "LR", "LR"], strict=False
    ):
        image = np.asarray(axes.images[0].get_array())
        left, right, bottom, top = axes.images[0].get_extent()
        row, column = np.mean(np.nonzero(tinted(image, "warm")), axis=1) / image.shape[:2]
        found = left + column * (right - left), bottom + row * (top - bottom)
        np.testing.assert_allclose(found, place, atol=1)
        assert axes.images[0].origin == "lower"
        assert axes.get_xlim()[0] < axes.get_xlim()[1]
        ordered = sorted(axes.texts, key=lambda text: text.get_position()[0])
        assert "".join(text.get_text() for text in ordered) == letters


@pytest.mark.slow
def test_the_scales_figure_draws_the_trajectory(planted):
    table = planted[1].trajectory
    lines = [axes.lines[0].get_xydata() for axes in planted[1].plot("scales").axes]
    for line, column in zip(lines, ["variability", "max_t", "p"], strict=True):
        np.testing.assert_array_equal(line, np.c_[[0, 0.5, 1], table[column].astype(float)])


@pytest.mark.slow
def test_at_scale_one_there_is_a_mean_and_no_statistic(planted):
    coinciding = planted[1].vbm.at_scale(1)
    assert "mean gray matter density" in texts(coinciding.plot("mean"))
    with pytest.raises(morpho.InputError, match="all scans coincide"):
        coinciding.plot()


@pytest.mark.slow
def test_the_comparison_shows_thinning_as_greater_distance_density(planted):
    figure = planted[1].plot(views=["lateral"])
    firsts = [axes for axes in figure.axes if axes.images and axes.get_ylabel()]
    names = [" ".join(axes.get_ylabel().split()) for axes in firsts]
    assert names == ["Thickness", *(f"VBM, {s} surface" for s in ("inner", "middle", "outer"))]
    thickness, _, middle, _ = (np.asarray(axes.images[0].get_array()) for axes in firsts)
    thinned = thickness[..., 2].astype(int) - thickness[..., 0] > 90
    assert tinted(middle, "warm")[thinned].mean() > 0.5


@pytest.mark.slow
def test_the_correlation_figures_show_the_stored_r(planted):
    correlation = planted[2]
    within = correlation.within
    own = within.query("subject == 'sub-003' and surface == 'outer'")["r"].item()
    title = f"outer surface: r = {own:+.2f}".replace("-", "−")
    assert title in texts(correlation.plot(subject="sub-003"))
    dots = correlation.plot("within").axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(dots[:, 1], within["r"])
    with pytest.raises(morpho.NotFoundError, match="nobody"):
        correlation.plot(subject="nobody")


@pytest.mark.slow
def test_values_are_the_table_s_and_names_are_not_mathematics(imported):
    study, results = imported
    figure = results["score"].plot()
    axes, table = figure.axes[0], study.cohort.table
    dots = axes.collections[-1].get_offsets()
    np.testing.assert_allclose(dots[:, 1], table["score"])
    ticks = [tick.get_text().replace("\\$", "$") for tick in axes.get_xticklabels()]
    assert [ticks[round(x)] for x in dots[:, 0]] == list(table["group"])
    stream = io.BytesIO()
    figure.savefig(stream, format="pdf")
    assert stream.getvalue().startswith(b"%PDF")


@pytest.mark.slow
def test_a_scan_moves_along_its_trajectory_to_the_template(planted):
    cohort = planted[0].cohort
    figure = cohort.model().plot("trajectory", scan=cohort["sub-001"].scans[0], scales=[0, 1])
    far = {name: tinted(image, "warm").any() for name, image in panels(figure).items()}
    assert far == {"scale 0": True, "scale 1": False}


@pytest.fixture(scope="module")
def egg():
    points, faces = icosphere(3)
    surface = morpho.Surface(points * [20, 40, 30], faces, sphere=points)
    return morpho.WFSRepresentation.fit(surface, bandwidth=0.01, degree=16)


@pytest.mark.slow
def test_surfaces_share_a_scale_and_shrink_by_the_kernel(egg):
    wide, narrow = (
        np.ptp(np.nonzero(panels(figure)[f"bandwidth {t}, degree 16"][..., 3])[1])
        for figure in [egg.plot(bandwidths=[0, 0.2])]
        for t in (0, 0.2)
    )
    assert narrow / wide == pytest.approx(np.exp(-2 * 0.2), abs=0.01)


def test_the_kernel_figure_has_the_published_width():
    series = morpho.WFSRepresentation(np.zeros((19**2, 3)), 0.01, 18)
    angles, kernel = series.plot("kernel").axes[0].lines[0].get_data()
    assert np.ptp(angles[kernel >= 0.5]) == pytest.approx(0.3456, abs=0.005)


def test_the_degree_figure_has_the_error_of_smoothing_an_ellipsoid(egg):
    axes = egg.plot("degree").axes[0]
    expected = (1 - np.exp(-2 * 0.01)) * np.sqrt((20**2 + 40**2 + 30**2) / 3)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected, rtol=0.01)
    assert axes.get_ylabel() == "RMSE (mm)"
    assert "16 (fitted to" in egg._repr_html_()


@pytest.mark.slow
def test_plotting_leaves_the_user_s_settings_alone(egg):
    with mpl.rc_context({"font.size": 21, "text.usetex": True}):
        assert egg.plot("kernel")._repr_png_().startswith(b"\x89PNG")
        assert (mpl.rcParams["font.size"], mpl.rcParams["text.usetex"]) == (21, True)


@pytest.mark.parametrize(
    ("measure", "options", "message"),
    [
        ("y", {"kind": "t"}, "stat"),
        ("y", {"max_p": 5}, "max_p is 5"),
        ("y", {"limit": -1}, "limit is -1"),
        ("y", {"views": ["top"]}, "dorsal"),
        ("y", {"views": []}, "views is empty"),
        ("y", {"colour": "red"}, "no option colour"),
        ("y", {"kind": "scales"}, "one scale"),
        ("y", {"kind": "values", "by": "height"}, "height"),
        ("gm", {"near": (1, 2)}, "near="),
        ("gm", {"near": (500, 0, 0)}, "outside"),
        ("gm", {"views": ["lateral"]}, "no option views"),
        ("score", {"kind": "stat"}, "one number per scan"),
    ],
)
def test_a_wrong_request_is_refused_by_name(imported, measure, options, message):
    with pytest.raises(morpho.InputError, match=message):
        imported[1][measure].plot(**options)


def test_a_stray_extreme_does_not_bleach_a_map_in_which_nothing_is_significant():
    values, none = np.r_[np.linspace(-3, 3, 5000), 90], np.zeros(5001, bool)
    paint = significance_paint({"left": values}, "t", {"left": none}, "p ≤ 0.05", True, True)
    assert paint.norm.vmax == pytest.approx(3, abs=0.01)
