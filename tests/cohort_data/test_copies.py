"""One map given for two scans."""

import numpy as np
import pytest

import morpho
from morpho import MorphoWarning
from morpho.cohort_data.ingest import maps as importing
from tests.cohort_data.support import silence, table


def maps_of(values):
    return {name: {"left": each} for name, each in values.items()}


@pytest.fixture
def values():
    rng = np.random.default_rng(0)
    return {f"s{i}": rng.normal(2.5, 0.5, 162) for i in range(6)}


@pytest.mark.slow
@pytest.mark.parametrize("sketched", [True, False])
def test_a_copy_in_another_format_is_flagged_until_it_is_excluded(
    cohort, values, monkeypatch, sketched
):
    with monkeypatch.context() as earlier, silence():
        if not sketched:  # as the first release stored them
            earlier.setattr(importing, "sketch_of", lambda arrays: [])
        cohort.add_maps("ct", maps_of(values), sphere=2)
    with pytest.warns(MorphoWarning, match="copy: its ct map is the same as that of s3"):
        cohort.add_maps("ct", maps_of({"copy": values["s3"].round(3)}))
    flags = cohort.quality().set_index("subject")["flags"]
    assert (len(flags), list(flags.index[flags != ""])) == (7, ["copy", "s3"])
    cohort.add_table(table("subject x", *zip([*values, "copy"], range(7), strict=True)))
    study = morpho.Study(cohort, "s", "x", "x", correction="none")
    with pytest.warns(MorphoWarning, match="Flagged scans"):
        assert "analysed: copy, s3" in " ".join(study.test("ct").warnings)
    cohort.exclude("copy", reason="a copy of s3")
    assert not cohort.quality()["flags"].any()


@pytest.mark.slow
def test_close_visits_and_empty_or_small_lesions_are_no_copies(cohort, values):
    values["again"] = values["s0"] + np.random.default_rng(1).normal(0, 0.01, 162)
    lesions = {f"s{i}": np.eye(1, 162, i)[0] * (i > 1) for i in range(100)}
    with silence():
        cohort.add_maps("ct", maps_of(values), sphere=2)
        cohort.add_maps("lesion", maps_of(lesions), sphere=2)
    assert not cohort.quality()["flags"].any()
