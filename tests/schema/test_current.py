"""What the first release stored is still the answer to the same request."""

import shutil

import pytest

import morpho
from tests.schema.freeze_current import CURRENT, SMALL, ask, definitions

pytestmark = pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")


@pytest.fixture
def cohort(tmp_path):
    return morpho.Cohort.open(shutil.copytree(CURRENT, tmp_path / "current.morpho"))


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.h5")}


@pytest.mark.slow
def test_repeating_each_request_writes_nothing(cohort):
    before = files(cohort.path)
    assert set(cohort.results()["status"]) == {"current"}
    for name, (scans, settings) in definitions(cohort).items():
        answers = ask(morpho.Study(scans, name, **settings, **SMALL, variance="equal"))
        assert ask(cohort.study(name)) == answers
        assert all(len(answer.dropped) for answer in answers)
        cohort.study(name).rerun()
    assert files(cohort.path) == before


@pytest.mark.slow
def test_every_result_is_summarised_and_reported(cohort, tmp_path):
    for key in cohort.results()["id"]:
        assert "(excluded: motion)" in cohort.result(key).summary()
    page = cohort.study("scores").report(tmp_path / "page.html").read_text()
    assert cohort.study("scores").rerun()[0].direction in page
