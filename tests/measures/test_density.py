"""Densities that keep the tissue, on spheres whose volume is known and on simulated heads."""

import numpy as np
import pytest

import morpho
from tests.cohorts import shell

COARSE = {"voxel_size": 4}


@pytest.fixture(scope="module")
def shells(tmp_path_factory):
    """Shells of other sizes, thicknesses and places, under affines that leave them apart."""
    cohort = morpho.Cohort.open(tmp_path_factory.mktemp("shells") / "s.morpho", create=True)
    sizes = [(30, 2.0, 1.1), (34, 3.0, 1.0), (38, 2.5, 0.8)]
    for i, (radius, thickness, scaling) in enumerate(sizes):
        pair = shell(radius, thickness, (2 * i, 0, 0), level=3)
        cohort.add_scan(f"s{i}", whole=pair, affine=np.diag([scaling] * 3 + [1]))
    return morpho.Study(cohort, "s", degree=8), np.array(sizes).T


def totals(study, scale, **settings):
    density = morpho.Density("fraction", (0, 0.5, 1), 6, margin=25, **COARSE, **settings)
    return 64 * np.nansum(study.values(density, scale)[1]["volume"], axis=(1, 2, 3))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0, 0.5, 1])
def test_each_scan_keeps_its_volume_or_its_thickness(shells, scale):
    study, (radius, thickness, scaling) = shells
    volumes = 4 / 3 * np.pi * ((radius + thickness) ** 3 - radius**3)
    np.testing.assert_allclose(totals(study, scale, preserve="volume"), volumes, rtol=0.002)
    middle = (radius + thickness / 2) * scaling
    areas = 4 * np.pi * ((1 - scale) * middle + scale * middle.mean()) ** 2
    np.testing.assert_allclose(totals(study, scale, preserve="thickness"), areas * thickness, 0.002)


@pytest.mark.slow
def test_volume_is_kept_where_only_one_scan_has_cortex(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "s.morpho", create=True)
    cohort.add_scan("all", whole=shell(25, 2.0, level=4), affine=np.eye(4))
    other = shell(26, 2.0, level=4)
    capless = {"whole": other[0].sphere[:, 2] < 0.8}
    cohort.add_scan("most", whole=other, cortex=capless, affine=np.eye(4))
    kept = totals(morpho.Study(cohort, "s", degree=8), 1, preserve="volume")[0]
    assert kept == pytest.approx(4 / 3 * np.pi * (27**3 - 25**3), rel=0.002)


def test_each_kind_of_density_has_its_own_name():
    kinds = [{}, {"model": "product"}, {"model": "fraction"}]
    kinds += [{"model": "fraction", "preserve": kept} for kept in ("volume", "thickness")]
    assert [morpho.Density(**kind).name.removesuffix("density") for kind in kinds] == [
        *("", "product-", "fraction-", "modulated-", "thickness-")
    ]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"preserve": "volume"}, "holds no tissue to preserve. Give model='fraction'"),
        ({"model": "fraction", "preserve": "area"}, "tissue to preserve 'area'"),
        ({"fwhm": (10, -5)}, "positive widths"),
        ({"fwhm": []}, "positive widths"),
        ({"margin": 0}, "positive length"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(settings, cause):
    with pytest.raises(morpho.InputError, match=cause):
        morpho.Density(**settings)
