"""Realistic people, and what can be planted. Real adults' figures are in docs/simulation.md."""

import dataclasses

import numpy as np
import pytest

import morpho
from morpho.mesh.basics import vertex_areas
from morpho.mesh.curvature import vertex_normals
from morpho.mesh.diffusion import MaskedSmoother


def people(groups=None, **settings):
    given = {"variation": "realistic", "thinning": 0, "parts": "left", "resolution": 4} | settings
    return morpho.Simulation(groups or {"control": 1, "patient": 1}, **given)


def ribbon(scan):
    """White in the common space, and thickness in the scanner's."""
    white, pial = (each.vertices for each in scan.parts["left"])
    return white @ scan.affine[:3, :3].T + scan.affine[:3, 3], np.linalg.norm(pial - white, axis=1)


def middle(scan):
    white, pial = (each.vertices for each in scan.parts["left"])
    return (white + pial) / 2 @ scan.affine[:3, :3].T + scan.affine[:3, 3]


@pytest.mark.slow
def test_people_differ_as_real_adults_do(tmp_path):
    cohort = morpho.Cohort.open(tmp_path / "people.morpho", create=True)
    cohort.add_scans(people({"all": 20}, resolution=None, seed=5).scans())
    quality = cohort.quality()
    assert 5 < quality["distance"].median() < 7
    assert 0.7 < quality["fold_match"].median() < 0.85
    assert (quality["flags"] != "").sum() <= 1
    study = morpho.Study(cohort, "spread", sphere=5)
    for fwhm, whole, local in [(None, 0.41, 0.39), (10, 0.23, 0.20), (20, 0.18, 0.14)]:
        values = study.values(morpho.Thickness(fwhm=fwhm))[1]["left"]
        values = values[:, np.isfinite(values).all(axis=0)]
        assert np.median(values.std(axis=0, ddof=1)) == pytest.approx(whole, rel=0.15)
        values -= values.mean(axis=1, keepdims=True)
        assert np.median(values.std(axis=0, ddof=1)) == pytest.approx(local, rel=0.15)


def test_visits_of_one_person_are_far_nearer_than_two_people():
    first, again, other, _ = map(middle, people(visits=2).scans())
    within, between = (np.sqrt(((first - b) ** 2).sum(axis=1).mean()) for b in (again, other))
    assert 0.3 < within < 1.5
    assert between > 6


def test_labels_and_other_scans_change_nobody():
    first, second = people({"a": 1, "b": 2}), people({"b": 3}, parts=("left", "right"), visits=2)
    np.testing.assert_array_equal(middle(first.scan(1)), middle(second.scan(2)))


@pytest.mark.parametrize("variation", ["slight", "realistic"])
@pytest.mark.parametrize(
    "effect",
    [{"thinning": 0.4}, {"expansion": 0.3}, {"folding": 0.3}, {"displacement": 3}],
    ids=str,
)
def test_each_effect_is_planted_without_the_others(variation, effect):
    null = people(variation=variation)
    before, after = null.scan(1), dataclasses.replace(null, **effect).scan(1)
    mesh = before.parts["left"][0]
    core = null.planted("left", mesh.sphere) == 1
    unfold = MaskedSmoother(75 * mesh.sphere, mesh.faces, None, 30)

    normals = vertex_normals(unfold(middle(before)), mesh.faces)

    def measured(scan):
        surface = ribbon(scan)[0] if "thinning" in effect else middle(scan)
        area = vertex_areas(surface, mesh.faces)[core].sum()
        depths = np.einsum("ij,ij->i", surface - unfold(surface), normals)
        return ribbon(scan)[1][core], area, surface[core], depths[core]

    (thick, area, place, folds), (thick_now, area_now, place_now, folds_now) = map(
        measured, (before, after)
    )
    np.testing.assert_allclose(thick - thick_now, effect.get("thinning", 0), atol=1e-9)
    assert area_now / area - 1 == pytest.approx(effect.get("expansion", 0), abs=0.025)
    shift = np.linalg.norm((place_now - place).mean(axis=0))
    assert shift == pytest.approx(
        effect.get("displacement", 0), abs=0.05 if "displacement" in effect else 1.5
    )
    if "folding" in effect:
        assert np.std(folds_now) / np.std(folds) == pytest.approx(1.3, abs=0.1)


def thickness_maps(simulation):
    cortex = simulation.scan(0).cortex["left"]
    return np.array([ribbon(scan)[1][cortex] for scan in simulation.scans()])


def test_a_site_adds_one_map_to_all_its_scans():
    alone = people({"all": 12}, variation="slight", resolution=2)
    shared = dataclasses.replace(alone, sites=3)
    added, sites = thickness_maps(shared) - thickness_maps(alone), shared.table["site"]
    maps = [np.median(added[sites == site], axis=0) for site in sorted(set(sites))]
    assert len(maps) == 3
    assert np.median(abs(added - np.array(maps)[sites.str[-1].astype(int) - 1])) < 1e-9
    assert 0.03 < np.std(maps) < 0.3


def test_imbalance_sends_groups_to_their_own_sites():
    table = people({"control": 1000, "patient": 1000}, sites=2, site_imbalance=0.8).table
    shares = (table["site"] == "site-2").groupby(table["group"]).mean()
    np.testing.assert_allclose(shares, [0.1, 0.9], atol=0.03)


def test_sd_ratio_and_noisy_scans_widen_the_spread():
    plain = people({"control": 30, "patient": 30}, variation="slight", resolution=2)
    maps, ages = thickness_maps(plain), 0.005 * plain.table["age"].to_numpy()[:, None]
    wider = thickness_maps(dataclasses.replace(plain, sd_ratio=2))
    np.testing.assert_array_equal(wider[:30], maps[:30])
    ratio = (wider + ages)[30:].std(axis=0) / (maps + ages)[30:].std(axis=0)
    assert np.median(ratio) == pytest.approx(2)

    shaken = dataclasses.replace(plain, noisy=0.25)
    errors, noisy = (thickness_maps(shaken) - maps).std(axis=1), shaken.table["noisy"]
    assert 6 < noisy.sum() < 25
    assert not errors[~noisy].any()
    np.testing.assert_allclose(errors[noisy], 0.5, rtol=0.25)
