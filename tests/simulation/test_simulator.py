import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

from morpho.errors import InputError, NotFoundError
from morpho.mesh.basics import vertex_areas
from morpho.simulation.simulator import Simulation


def tiny(groups=None, **settings):
    return Simulation(groups or {"control": 2, "patient": 2}, **{"resolution": 3} | settings)


def thickness(scan, part="left"):
    white, pial = scan.parts[part]
    return np.linalg.norm(pial.vertices - white.vertices, axis=1)


def middle(scan, part="left"):
    """The middle surface in the common space."""
    white, pial = scan.parts[part]
    return (white.vertices + pial.vertices) / 2 @ scan.affine[:3, :3].T + scan.affine[:3, 3]


def profile(simulation, part="left"):
    return simulation.planted(part, simulation.scan(0).parts[part][0].sphere)


def same(first, second):
    return all(
        np.array_equal(one.vertices, other.vertices)
        for part in first.parts
        for one, other in zip(first.parts[part], second.parts[part], strict=True)
    )


def test_table_describes_the_scans():
    simulation = tiny()
    table = simulation.table
    assert list(table) == ["subject", "group", "age", "sex", "score"]
    assert list(table.group) == ["control", "control", "patient", "patient"]
    assert table.subject.is_unique
    assert len(simulation) == 4
    for scan, row in zip(simulation.scans(), table.to_dict("records"), strict=True):
        assert {"subject": scan.subject} | scan.covariates == row
        assert not scan.visit


@pytest.mark.parametrize(("resolution", "count"), [(2, 162), (3, 642), (4, 2562), (None, 10242)])
def test_meshes_are_closed_with_pial_outside_white(resolution, count):
    scan = tiny(resolution=resolution).scan(-1)
    for part, (white, pial) in scan.parts.items():
        assert white.vertices.shape == pial.sphere.shape == (count, 3)
        assert len(white.faces) == 2 * count - 4
        assert 2e5 < white.volume < pial.volume < 7e5
        assert 0.9 < scan.cortex[part].mean() < 0.97
        assert 2 < thickness(scan, part)[scan.cortex[part]].mean() < 3


def test_a_scan_depends_only_on_the_seed_and_its_own_identity():
    scan = tiny().scan(2)
    assert same(scan, list(tiny().scans())[2])
    assert same(scan, tiny({"control": 2, "patient": 9}, visits=3).scan(6))
    assert same(tiny(parts="left").scan(2), scan)
    assert not same(scan, tiny(seed=1).scan(2))


def test_definition_is_frozen_and_pickles_small():
    simulation = tiny()
    scan = simulation.scan(3)
    assert len(pickle.dumps(simulation)) < 1000
    copy = pickle.loads(pickle.dumps(simulation))
    assert {copy} == {simulation}
    assert same(copy.scan(3), scan)
    with pytest.raises(dataclasses.FrozenInstanceError):
        simulation.seed = 1


def test_without_effects_the_labels_change_nothing():
    first, second = (tiny(g, thinning=0, visits=2) for g in ({"a": 1, "b": 3}, {"b": 3, "a": 1}))
    assert all(map(same, first.scans(), second.scans()))
    assert first.table.drop(columns="group").equals(second.table.drop(columns="group"))


def test_thinning_and_atrophy_are_exactly_as_stated():
    planted = tiny(thinning=0.4, atrophy=0.1, visits=3, interval=1.5)
    null = dataclasses.replace(planted, thinning=0, atrophy=0)
    assert list(planted.table.years[:4]) == [0, 1.5, 3, 0]
    assert profile(planted).max() == 1
    for scan, without in zip(planted.scans(), null.scans(), strict=True):
        loss = (0.4 + 0.1 * scan.covariates["years"]) * (scan.covariates["group"] == "patient")
        lost = thickness(without) - thickness(scan)
        np.testing.assert_allclose(lost, loss * profile(planted), atol=1e-9)
        np.testing.assert_array_equal(thickness(without, "right"), thickness(scan, "right"))


def test_thinning_never_turns_the_cortex_inside_out():
    simulation = tiny(thinning=5)
    np.testing.assert_allclose(thickness(simulation.scan(3))[profile(simulation) == 1], 0.2)


@pytest.mark.parametrize("expansion", [-0.2, 0.3])
def test_expansion_changes_area_at_the_place_and_not_thickness(expansion):
    simulation = tiny(thinning=0, expansion=expansion, resolution=4)
    scans = simulation.scan(3), dataclasses.replace(simulation, expansion=0).scan(3)
    grown, before = (vertex_areas(middle(scan), scan.parts["left"][0].faces) for scan in scans)
    core, outside = profile(simulation) == 1, profile(simulation) == 0
    assert grown[core].sum() / before[core].sum() == pytest.approx(1 + expansion, abs=0.01)
    assert np.quantile(abs(grown / before - 1)[outside], 0.95) < abs(expansion) / 10
    np.testing.assert_allclose(*map(thickness, scans), atol=1e-9)


def test_place_is_where_the_profile_lies_in_the_common_space():
    simulation = tiny({"all": 20}, centre=(40, -60, 50), radius=15, resolution=None, thinning=0)
    assert np.linalg.norm(np.subtract(simulation.place, (40, -60, 50))) < 8
    assert not profile(simulation, "left").any()
    mean = np.mean([middle(scan, "right") for scan in simulation.scans()], axis=0)
    distance, share = np.linalg.norm(mean - simulation.place, axis=1), profile(simulation, "right")
    assert distance.min() < 1
    assert share[distance.argmin()] == 1
    assert distance[share > 0].max() < 20
    area = vertex_areas(mean, simulation.scan(0).parts["right"][0].faces)[share > 0].sum()
    assert area == pytest.approx(np.pi * 15**2, rel=0.35)


def test_nothing_is_planted_on_the_medial_wall():
    simulation = tiny(centre=(-3, 0, 25), radius=40)
    assert profile(simulation).max() == 1
    assert not profile(simulation)[~simulation.scan(0).cortex["left"]].any()


def test_default_place_is_mirrored_without_a_left_hemisphere():
    assert tiny().place[0] < -40
    assert tiny(parts=["right"]).place[0] > 40


def test_dropout_is_for_good_and_at_the_stated_rate():
    table = tiny({"all": 2000}, visits=3, dropout=0.2).table
    np.testing.assert_allclose(table.groupby("visit").size() / 2000, [1, 0.8, 0.64], atol=0.03)
    assert (table.groupby("subject").cumcount() == table.years).all()


@pytest.mark.slow
def test_variation_has_the_documented_sizes():
    simulation = tiny({"all": 200}, thinning=0, visits=2, interval=10, parts="left", resolution=2)
    cortex, table = simulation.scan(0).cortex["left"], simulation.table[::2]
    maps = np.array([thickness(scan)[cortex] for scan in simulation.scans()])
    first, change = maps[::2], maps[1::2] - maps[::2]
    assert stats.linregress(table.age, first.mean(axis=1)).slope == pytest.approx(
        -0.005, abs=0.0015
    )
    aged = first + 0.005 * table.age.to_numpy()[:, None]
    assert aged.std(axis=0).mean() == pytest.approx(
        np.linalg.norm([0.08, 0.15, 0.02, 0.05]), rel=0.1
    )
    assert change.mean() == pytest.approx(-0.05, abs=0.025)
    assert change.std() == pytest.approx(2**0.5 * np.linalg.norm([0.1, 0.02, 0.05]), rel=0.1)
    assert np.corrcoef(table.score, aged.mean(axis=1))[0, 1] == pytest.approx(0.5, abs=0.18)


@pytest.mark.parametrize("seed", range(3))
def test_default_effect_stands_out_after_bonferroni(seed):
    simulation = Simulation(seed=seed, resolution=4)
    cortex = simulation.scan(0).cortex["left"]
    maps = np.array([thickness(scan)[cortex] for scan in simulation.scans()])
    test = stats.ttest_ind(maps[12:], maps[:12])
    assert test.pvalue.min() * 2 * 40962 < 0.05
    assert profile(simulation)[cortex][test.statistic.argmin()] > 0.5


@pytest.mark.parametrize(
    "settings",
    [
        {"groups": {}},
        {"groups": {"a": 0}},
        {"groups": 12},
        {"affected": "Patient"},
        {"thinning": np.nan},
        {"thinning": "0.5"},
        {"radius": 0},
        {"expansion": 20},
        {"visits": 1.5},
        {"dropout": 1},
        {"atrophy": 0.1},
        {"centre": (1, 2)},
        {"centre": "left"},
        {"parts": ("left", "whole")},
        {"resolution": 6},
        {"anatomy": "fsaverage7"},
        {"seed": -1},
        {"variation": "real"},
        {"folding": 3},
        {"displacement": 50},
        {"sites": 0},
        {"site_imbalance": 0.5},
        {"sd_ratio": 0},
        {"noisy": 2},
    ],
    ids=str,
)
def test_bad_settings_are_named(settings):
    with pytest.raises(InputError, match=f"simulation's {next(iter(settings))} is"):
        Simulation(**settings)


def test_bad_requests_are_refused():
    with pytest.raises(InputError, match="from the simulated cortex"):
        tiny(centre=(60, 0, 0), parts="left").scan(0)
    with pytest.raises(NotFoundError, match="0 to 3"):
        tiny().scan(4)
    with pytest.raises(NotFoundError, match="left or right"):
        tiny().planted("lh", np.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize(("resolution", "count"), [(None, 141_672), (4, 2562)])
def test_real_anatomy(real_data, resolution, count):
    folder = real_data / "aomic/freesurfer/sub-0001"
    simulation = tiny(anatomy=folder, resolution=resolution, parts="left")
    scan = simulation.scan(0)
    assert len(scan.parts["left"][0].vertices) == count
    assert thickness(scan)[scan.cortex["left"]].mean() == pytest.approx(3.0, abs=0.3)
    assert np.linalg.norm(np.subtract(simulation.place, (-50, 22, 12))) < 8
    distance = np.linalg.norm(middle(scan) - simulation.place, axis=1)
    assert distance[profile(simulation) == 1].min() < 3


def test_a_folder_of_many_subjects_is_no_anatomy(tmp_path):
    tiny().write_freesurfer(tmp_path)
    with pytest.raises(InputError, match="4 scans"):
        tiny(anatomy=tmp_path).scan(0)
