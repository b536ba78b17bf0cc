"""Every scan gets its own row, or there is an error. The tables' values are made up."""

import random
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import morpho
from morpho import InputError, MorphoWarning
from morpho.cohort_data.ingest.joins import place_table
from morpho.cohort_data.ingest.table_files import named_table
from morpho.schema.ledger import Ledger
from tests.cohort_data.support import cells, silence, table


def with_scans(cohort, scans):
    rng = np.random.default_rng(len(cohort))
    cohort.add_maps("noise", {scan: {"left": 1 + rng.random(12)} for scan in scans}, sphere=0)
    return cohort


@pytest.fixture
def add(cohort, tmp_path):
    def add(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return cohort.add_table(tmp_path / "t.csv", **options)

    return add


FOLDERS = ["sub-{:03}", "{}", "{:04}", "P{:02}", "sub-P{:02}"]
NUMBERS = ["{}", "{:03}", "{}.00", "sub-{:03}", "SUB_{}"]
CODES = ["P{:02}", "p{:02}", "P_{:02}", "sub-P{:02}"]
HEADINGS = ["subject", "ID", "record_id", "study_id", "participant_id", "code", "nr", "MRI"]


def random_join(rng):
    """A cohort, a table of its people and some others under any headings, and whose row is whose.

    Decoys are record numbers, ranks, ages, sites, and other people's IDs spelled as the true ones.
    """
    n = rng.randint(6, 30)
    people = list(range(1, n + 1)) if rng.random() < 0.5 else rng.sample(range(1, 3 * n), n)
    folder, visits = rng.choice(FOLDERS), rng.choice([[""], ["ses-1", "ses-2"]])
    spell = rng.choice(CODES if "P" in folder else NUMBERS).format
    scanned = rng.sample(people, n - rng.randint(0, n // 3))
    scans = {(folder.format(p), v): (p, v) for p in scanned for v in visits}
    rows = rng.sample([(p, v) for p in people for v in visits], n * len(visits))
    rank = dict(zip(rng.sample(people, n), range(1, n + 1), strict=True))
    other = dict(zip(people, rng.sample(people, n), strict=True))
    decoys = [
        list(range(1, len(rows) + 1)),
        [rank[p] for p, _ in rows],
        [18 + p * 7 % 40 for p, _ in rows],
        [1 + p % 3 for p, _ in rows],
        [spell(other[p]) for p, _ in rows],
    ]
    values = [[spell(p) for p, _ in rows], *rng.sample(decoys, rng.randint(0, 3))]
    columns = list(zip(rng.sample(HEADINGS, len(values)), values, strict=True))
    columns.append(("whose", [f"of {p} at {v}" for p, v in rows]))
    if visits != [""]:
        columns.append((rng.choice(["visit", "wave", "when"]), [v for _, v in rows]))
    frame = pd.DataFrame(dict(rng.sample(columns, len(columns))))
    return {scan: f"of {p} at {v}".strip() for scan, (p, v) in scans.items()}, frame


def outcome_of(seed):
    truth, frame = random_join(random.Random(seed))
    ledger = Ledger().imagining((scan, ()) for scan in truth)
    try:
        with warnings.catch_warnings(action="ignore"):
            read = named_table(frame, {}, ledger)
        placed = place_table(ledger, read)
    except InputError:
        return "refused"
    whose = dict(zip(read.rows, read.frame.get("whose", read.frame["subject"]), strict=True))
    got = {(subject, visit or ""): whose[row] for row, (subject, visit) in placed.items()}
    return "right" if got == truth else f"wrong with seed {seed}"


@pytest.mark.slow
def test_no_scan_gets_anothers_row():
    outcomes = Counter(map(outcome_of, range(300)))
    assert set(outcomes) == {"right", "refused"}
    assert outcomes["right"] > 120


def test_ids_with_letters_outweigh_a_record_number_and_the_report_says_so(cohort, add):
    with_scans(cohort, ["sub-01", "sub-02", "sub-03"])
    with silence():
        report = add("record_id,mri,iq\n1,sub-03,93\n2,sub-01,91\n3,sub-02,92\n4,sub-09,99\n")
    assert cells(cohort, "iq") == [(91,), (92,), (93,)]
    assert report.joins[0] == "t.csv: subject from 'mri'. Passed over, as less exact: 'record_id'."
    assert "  sub-03 has the row sub-03: record_id = 1, iq = 93" in str(report).splitlines()


@pytest.mark.slow
def test_two_columns_that_fit_and_disagree_are_both_named(cohort, add):
    with_scans(cohort, ["1", "2", "3"])
    text = "ID,RID,iq\n1,3,93\n2,1,91\n3,2,92\n"
    with pytest.raises(InputError, match=r"'RID' and 'ID' could each.*'3' and '1'.*id_column="):
        add(text)
    add(text, id_column="RID")
    assert cells(cohort, "iq") == [(91,), (92,), (93,)]


@pytest.mark.slow
def test_record_numbers_do_not_join_a_table_of_people_still_to_come(cohort, add):
    with_scans(cohort, ["sub-01", "sub-02"])
    with pytest.warns(MorphoWarning, match="without a row"):
        add("record_id,code,iq\n1,sub-11,111\n2,sub-12,112\n")
    with_scans(cohort, ["sub-12"])
    assert cells(cohort, "iq") == [(None,), (None,), (112,)]


def test_a_table_that_comes_before_the_scans_waits_under_the_right_ids(cohort, add):
    add("id,study_id,iq\n1,sub-02,92\n2,sub-01,91\n")
    assert cells(with_scans(cohort, ["sub-01", "sub-02"]), "iq") == [(91,), (92,)]


def test_adding_the_table_again_mends_a_wrong_join(cohort, add):
    with_scans(cohort, ["sub-01", "sub-02"])
    text = "record_id,study_id,iq\n1,sub-02,92\n2,sub-01,91\n"
    add(text, id_column="record_id")
    add(text)
    assert cells(cohort, "study_id", "iq") == [("sub-01", 91), ("sub-02", 92)]


def test_the_visit_column_is_the_one_that_matches_the_scans(cohort, add):
    with_scans(cohort, [(s, v) for s in "ab" for v in ("ses-1", "ses-2")])
    rows = "a,1,ses-2,2\na,2,ses-1,1\nb,1,ses-1,3\nb,2,ses-2,4\n"
    report = add("subject,wave,mri,x\n" + rows)
    assert cells(cohort, "x") == [(1,), (2,), (3,), (4,)]
    assert "visit from 'mri'" in report.joins[0]
    with pytest.raises(InputError, match="'session' and 'wave' could each hold the visits"):
        add("subject,wave,session,x\n" + rows.replace("ses-", ""))
    with pytest.raises(InputError, match=r"counts visits from 0, but the scans .* from 1"):
        add("subject,visit,x\na,0,1\na,1,2\nb,0,3\nb,1,4\n")
    with pytest.warns(MorphoWarning, match="table has 'pre', 'post', and the scans 'ses-1'"):
        add("subject,visit,x\na,pre,1\na,post,2\n")


def test_redcap(cohort, add):
    with_scans(cohort, [(s, v) for s in ("sub-01", "sub-02") for v in ("ses-baseline", "ses-2")])
    text = """\
record_id,redcap_event_name,redcap_repeat_instrument,redcap_repeat_instance,mri_id,sex,mri_date,bdi,drug
1,enrolment_arm_1,,,sub-02,F,,,
1,baseline_arm_1,,,,,2020-01-01,,
1,baseline_arm_1,mood,1,,,,21,
1,baseline_arm_1,drugs,1,,,,,a
1,baseline_arm_1,drugs,2,,,,,b
1,visit_2_arm_1,,,,,2024-01-01,22,
2,enrolment_arm_2,,,sub-01,M,,,
2,baseline_arm_2,,,,,2020-02-02,11,
2,visit_2_arm_2,,,,,2024-02-02,,
3,enrolment_arm_1,,,,F,,,
"""
    with pytest.warns(MorphoWarning) as caught:
        report = add(text)
    assert ["'drugs'" in str(caught[0].message), "line 11" in str(caught[1].message)] == [True] * 2
    expected = [("M", 11, 0), ("M", None, 4), ("F", 21, 0), ("F", 22, 4)]
    assert cells(cohort, "sex", "bdi", "years") == expected
    assert report.joins[0].endswith("taken for all: 'sex'.")
    assert report.joins[-1] == "Time comes from 'mri_date' (dates)."


def test_redcaps_instances_may_be_the_visits(cohort, add):
    with_scans(cohort, [("1", "1"), ("1", "2")])
    text = "record_id,redcap_repeat_instrument,redcap_repeat_instance,sex,x\n"
    add(text + "1,,,F,\n1,mri,1,,5\n1,mri,2,,6\n", visit_column="redcap_repeat_instance")
    assert cells(cohort, "sex", "x") == [("F", 5), ("F", 6)]


def test_adni(cohort, add):
    people = [f"002_S_000{n}" for n in range(1, 5)]
    with_scans(
        cohort, [(f"sub-ADNI002S000{n}", f"ses-M0{m}") for n in "1234" for m in ("00", "06")]
    )
    rows = [
        f'"{n}","{ptid}","2","{visit}","2006-{month}-1{n}","7{n}.4","{m}","{900 + 10 * n + m}"'
        for n, ptid in enumerate(people, 1)
        for visit, month, m in (("bl", "01", 0), ("m06", "08", 6))
    ]
    header = '"RID","PTID","SITE","VISCODE","EXAMDATE","AGE","Month","ABETA"\n'
    with pytest.warns(MorphoWarning, match=r"'>1700'.*read as 1700"):
        add(header + "\n".join(rows).replace('"916"', '">1700"'))
    assert cells(cohort, "ABETA", "years")[:2] == [(910, 0), (1700, 212 / 365.25)]


def test_nda(cohort, add):
    sessions = ("ses-baselineYear1Arm1", "ses-2YearFollowUpYArm1")
    with_scans(cohort, [("sub-NDARINV00X1", each) for each in sessions])
    rows = [
        "collection_id|subjectkey|src_subject_id|interview_date|interview_age|sex|eventname",
        "collection_id|A key for the person|What the lab calls them|The day, as MM/DD/YYYY|"
        "How old, in months|Sex as born|Name of the event",
        "2573|NDAR_INV00X1|NDAR_INV00X1|03/04/2017|108|F|baseline_year_1_arm_1",
        "2573|NDAR_INV00X1|NDAR_INV00X1|03/04/2019|132|F|2_year_follow_up_y_arm_1",
    ]
    with silence():
        add("".join('"' + row.replace("|", '"\t"') + '"\n' for row in rows))
    expected = [("2017-03-04", 0), ("2019-03-04", 730 / 365.25)]
    assert cells(cohort, "interview_date", "years") == expected


@pytest.mark.parametrize(
    "header",
    [
        "eid,31-0.0,53-0.0,53-2.0,53-3.0,25010-2.0",
        "f.eid,f.31.0.0,f.53.0.0,f.53.2.0,f.53.3.0,f.25010.2.0",
        "eid,p31,p53_i0,p53_i2,p53_i3,p25010_i2",
    ],
)
def test_uk_biobank(cohort, add, header):
    with_scans(cohort, [("1000011", "ses-2"), ("1000011", "ses-3")])
    with silence():
        add(f"{header}\n1000011,1,2008-05-05,2016-01-01,2020-01-01,1100\n", wide=True)
    sex = header.split(",")[1]
    assert cells(cohort, sex, "p25010", "years") == [(1, 1100, 0), (1, None, 4)]


@pytest.mark.parametrize(
    "text",
    [
        "ID;x\n2,00;20,00\n1,00;10,00\n",  # SPSS
        '"","who","role","x"\n"1","sub-02","subject",20\n"2","sub-01","parent",10\n',  # R
        '"role" "x"\n"sub-02" "parent" 20\n"sub-01" "child" 10\n',  # R, with row names
        "rh.aparc.a2009s.area\tx\n/data/fs/sub-02/\t20\n/data/fs/sub-01/\t10\n",
        "Measure:volume\tx\n2\t20\n1\t10\n",
    ],
)
def test_what_programs_write(cohort, add, text):
    with_scans(cohort, ["sub-01", "sub-02"])
    with silence():
        add(text)
    assert cells(cohort, "x") == [(10,), (20,)]


def test_a_statistics_table_that_only_counts_its_rows_is_refused(cohort, add):
    with pytest.raises(InputError, match="only counts the rows"):
        add("Measure:volume\tx\n0\t20\n1\t10\n")


@pytest.fixture
def oasis(tmp_path):
    """Plain FreeSurfer folders, a scan each, and a table in OASIS-2's form."""
    morpho.Simulation({"all": 3}, resolution=2).write_freesurfer(tmp_path / "fs")
    for number, name in enumerate(["OAS2_0001_MR1", "OAS2_0001_MR2", "OAS2_0002_MR1"], 1):
        (tmp_path / "fs" / f"sub-00{number}").rename(tmp_path / "fs" / name.replace("_MR", "x"))
    rows = [("OAS2_0001", 1, 0, 70), ("OAS2_0001", 2, 1461, 74), ("OAS2_0002", 1, 0, 81)]
    rows = [(person, f"{person}x{visit}", visit, *rest) for person, visit, *rest in rows]
    return tmp_path / "fs", pd.DataFrame(
        rows, columns=["Subject ID", "MRI ID", "Visit", "MR Delay", "Age"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [None, {"id_column": "MRI ID"}])
def test_a_table_of_scans_groups_them_under_their_people(cohort, oasis, options):
    with silence():
        cohort.add(*oasis, table_options=options)
        assert len(cohort.add(*oasis, table_options=options).unchanged) == 3
    expected = [("OAS2_0001", "1", 0), ("OAS2_0001", "2", 4), ("OAS2_0002", "1", 0)]
    assert cells(cohort, "subject", "visit", "years") == expected


@pytest.mark.slow
def test_scans_that_are_stored_as_subjects_get_their_rows_and_a_warning(cohort, oasis):
    cohort.add(oasis[0])
    with pytest.warns(MorphoWarning, match=r"regroup\(by='Subject ID'\)"):
        cohort.add_table(oasis[1])
    expected = [("OAS2_0001", 70), ("OAS2_0001", 74), ("OAS2_0002", 81)]
    assert cells(cohort, "Subject ID", "Age") == expected


@pytest.mark.filterwarnings("ignore:The column .subject. is not")
def test_two_sites_subject_7_are_not_grouped(cohort, oasis):
    names = oasis[1]["MRI ID"]
    with pytest.warns(MorphoWarning, match="'subject_label' gives several scans one person"):
        cohort.add(oasis[0], table("scan subject", *zip(names, [7, 7, 8], strict=True)))
    assert cohort.subjects == list(names)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "subject,x\n1,11\n2,12\n3,13\n4,14\n",
        "id,twin_id,x\n1,2,11\n2,1,12\n3,4,13\n4,3,14\n",
        "index,id,x\n0,1,11\n1,2,12\n2,3,13\n3,4,14\n",
    ],
)
def test_numbers_that_happen_to_be_subjects_are_no_rivals(cohort, add, text):
    with_scans(cohort, map(str, range(1, 21)))
    with pytest.warns(MorphoWarning, match="16 without a row"):
        add(text)
    assert cells(cohort, "x")[:5] == [(11,), (12,), (13,), (14,), (None,)]


@pytest.mark.slow
def test_a_word_in_place_of_a_scans_id_leaves_the_row_out(cohort, add):
    names = [f"Pitt_005000{n}" for n in range(4)]
    rows = [f"{50 + n},{name},{n}\n" for n, name in enumerate([*names, *["no_filename"] * 2])]
    with_scans(cohort, names)
    with pytest.warns(MorphoWarning, match="no 'FILE_ID' on line 6, 7"):
        add("SUB_ID,FILE_ID,x\n" + "".join(rows))
    assert cells(cohort, "x") == [(0,), (1,), (2,), (3,)]


@pytest.mark.slow
def test_oasis_3_names_each_session_after_its_subject(cohort, add):
    with_scans(cohort, [("sub-OAS30001", "ses-d0129"), ("sub-OAS30001", "ses-d0757")])
    add("MR ID,Subject,x\nOAS30001_MR_d0757,OAS30001,2\nOAS30001_MR_d0129,OAS30001,1\n")
    assert cells(cohort, "x") == [(1,), (2,)]


def test_a_table_without_a_header_loses_no_row(cohort, add):
    with_scans(cohort, ["sub-01", "sub-02"])
    with pytest.raises(InputError, match="Add a header"):
        add("sub-01,20\nsub-02,30\n")
