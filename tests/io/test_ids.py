import pytest

from morpho.errors import InputError
from morpho.io.tables.ids import event_key, match_ids, match_visits


@pytest.mark.parametrize("given", ["0050772", "50772", "SUB-0050772", "sub_50772", "50772.00"])
def test_spellings_of_one_id_match(given):
    assert match_ids([given, "5077"], ["sub-0050772", "507720"]) == {given: "sub-0050772"}


def test_exact_ids_match_first_and_different_ones_never():
    assert match_ids(["7", "007"], ["007", "7"]) == {"7": "7", "007": "007"}
    assert match_ids(["7", "007"], ["007"]) == {"007": "007"}
    assert match_ids(["1_11", "1.5", "subway", "a1"], ["11_1", "15", "way", "b1"]) == {}
    assert match_ids(["002_S_0295"], ["sub-002S0295"]) == {"002_S_0295": "sub-002S0295"}
    assert match_ids(["002_S_0295"], ["sub-ADNI002S0295"]) == {"002_S_0295": "sub-ADNI002S0295"}
    assert match_ids(["1.000", "2.50"], ["1", "2"]) == {}


@pytest.mark.parametrize(("given", "known"), [(["7"], ["07", "007"]), (["7", "07"], ["sub-7"])])
def test_ambiguity_on_either_side_is_an_error(given, known):
    with pytest.raises(InputError, match="ambiguous"):
        match_ids(given, known)


def test_visits():
    found = match_visits(["2", "V3", "Baseline", "4"], ["ses-02", "ses-03", "ses-baseline", ""])
    assert found == {"2": "ses-02", "V3": "ses-03", "Baseline": "ses-baseline"}


@pytest.mark.parametrize(
    ("event", "session"),
    [
        ("baseline_arm_1", "ses-baseline"),
        ("Visit 2 (Arm 1: Patients)", "ses-02"),
        ("2_year_follow_up_y_arm_1", "ses-2YearFollowUpYArm1"),
        ("bl", "ses-M000"),
        ("m06", "ses-M006"),
        ("OAS30001_MR_d0129", "ses-d0129"),
        ("2020-01-03", "ses-20200103"),
    ],
)
def test_databases_events_are_bids_sessions(event, session):
    key = event_key("OAS30001")
    assert key(event) == key(session) != key("ses-M060")
