"""Two subjects who are one person, and a visit that is another's, are told by their folds."""

from dataclasses import replace

import numpy as np
import pytest

import morpho
from morpho.common_space import survey
from morpho.common_space.identity import identities
from tests.common_space.faults import turn, with_sphere
from tests.common_space.rescans import Ixi, about_people

pytestmark = pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")


def outlines_of(people, seed=0):
    """Random folds: a half that all share, a half that is each person's, and a little noise."""
    rng = np.random.default_rng(seed)
    shared, own = rng.normal(size=(1, 289, 3)), rng.normal(size=(max(people) + 1, 1, 289, 3))
    scans = shared + 0.7 * own[people] + rng.normal(0, 0.2, (len(people), 1, 289, 3))
    return np.array([scan @ turn(rng.uniform(0, 180)) for scan in scans])


@pytest.mark.parametrize(
    ("subjects", "people", "twins", "strays"),
    [
        ("abcdef", "012345", {}, []),
        ("aabbcc", "001122", {}, []),
        ("aaaa", "0000", {}, []),
        ("abcdef", "012340", {0: 5, 5: 0}, []),
        ("aaa", "001", {}, [2]),
        ("aabbcc", "031122", {}, [0, 1]),
        ("aabbcd", "010123", {0: 2, 1: 3, 2: 0, 3: 1}, [0, 1, 2, 3]),
        ("aabcde", "011234", {1: 2}, [1]),
        ("aaaabc", "001123", {}, [0, 1, 2, 3]),
    ],
)
def test_who_is_flagged(subjects, people, twins, strays):
    numbers = np.unique(list(subjects), return_inverse=True)[1]
    found = identities(outlines_of(list(map(int, people))), numbers)
    assert {i: twin for i, twin in enumerate(found.twin) if twin >= 0} == twins
    assert list(np.flatnonzero(np.isfinite(found.stray_likeness))) == strays


def test_a_pair_is_found_across_blocks_of_many_scans():
    found = identities(outlines_of([*range(1100), 7]), np.arange(1101))
    assert {i: twin for i, twin in enumerate(found.twin) if twin >= 0} == {7: 1100, 1100: 7}


@pytest.mark.slow
def test_planted_faults_among_simulated_people_in_a_store_surveyed_before(tmp_path, monkeypatch):
    simulation = morpho.Simulation(
        {"all": 6}, visits=3, variation="realistic", parts="left", resolution=3
    )
    names = {
        ("sub-001", "ses-3"): ("sub-002", "ses-3"),
        ("sub-002", "ses-3"): ("sub-001", "ses-3"),
        ("sub-003", "ses-2"): ("again", "ses-1"),
    }
    scans = []
    for scan in simulation.scans():
        subject, visit = names.get((scan.subject, scan.visit), (scan.subject, scan.visit))
        if (subject, visit) == ("sub-004", "ses-1"):  # a fault of its own, and no other person
            scan = with_sphere(scan, lambda points: points @ turn(15), ["left"])
        scans.append(replace(scan, subject=subject, visit=visit))
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    cohort.add_scans(scans)
    with monkeypatch.context() as earlier:
        earlier.setattr(survey, "_identity_columns", lambda *_: {})
        cohort.model()
    flags = about_people(cohort)
    assert flags.keys() == {*names.values(), ("sub-003", "ses-1"), ("sub-003", "ses-3")}
    assert "the folds of sub-003" in flags["again", "ses-1"]
    assert "the folds of sub-002" in flags["sub-001", "ses-3"]
    assert "another person" in flags["sub-001", "ses-3"]


@pytest.mark.slow
def test_planted_faults_among_real_people(tmp_path, real_data):
    ixi = Ixi(real_data / "ixi/hemispheres.npz")
    scans = [ixi.scan(person, f"s{person}", "1") for person in range(12)]
    scans += [ixi.scan(person, f"s{person}", "2", degrees=2) for person in range(1, 6)]
    scans += [ixi.scan(0, "again", "1", 2), ixi.scan(2, "s1", "3", 2), ixi.scan(1, "s2", "3", 2)]
    cohort = morpho.Cohort.open(tmp_path / "c", create=True)
    cohort.add_scans(scans, max_degree=20)
    assert about_people(cohort).keys() == {("s0", "1"), ("again", "1"), ("s1", "3"), ("s2", "3")}
