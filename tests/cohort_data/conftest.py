import shutil

import pytest

import morpho
from morpho.cohort_data.ingest import scans
from tests.cohort_data.support import study_of, two_groups


@pytest.fixture
def cohort(tmp_path):
    return morpho.Cohort.open(tmp_path / "cohort.morpho", create=True)


@pytest.fixture(scope="package")
def _studied(tmp_path_factory):
    cohort = two_groups(tmp_path_factory.mktemp("studied") / "studied.morpho")
    study_of(cohort).test("thickness")
    return cohort.path


@pytest.fixture
def studied(_studied, tmp_path):
    """A copy of six scans in two groups, with one result of the study "main"."""
    return morpho.Cohort.open(shutil.copytree(_studied, tmp_path / "studied.morpho"))


@pytest.fixture
def work(monkeypatch):
    """The subjects whose files were hashed, and those that were fitted."""
    done = {"hashed": [], "fitted": []}
    for what, name in (("hashed", "file_hashes"), ("fitted", "fitted_item")):
        function = getattr(scans, name)

        def watched(scan, *more, what=what, function=function):
            done[what].append(scan.subject)
            return function(scan, *more)

        monkeypatch.setattr(scans, name, watched)
    return done
