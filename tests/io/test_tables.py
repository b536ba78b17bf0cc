import contextlib
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from morpho.errors import InputError, MorphoWarning
from morpho.io.tables.read import read_table
from morpho.io.tables.wide import wide_to_visits

pytestmark = pytest.mark.filterwarnings("error::morpho.errors.MorphoWarning")

PLAIN = "ID,site,age,date\n007,Zürich,22.5,2020-01-03\n012,Köln,n/a,2021-04-15\n"
EXPECTED = pd.DataFrame(
    {
        "subject": pd.Series(["007", "012"], dtype=object),
        "site": pd.Series(["Zürich", "Köln"], dtype=object),
        "age": [22.5, np.nan],
        "date": pd.Series(["2020-01-03", "2021-04-15"], dtype=object),
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def column(*values, delimiter="\t"):
    return f"id{delimiter}x\n" + "".join(f"s{i}{delimiter}{v}\n" for i, v in enumerate(values))


SAME = {
    "plain": PLAIN,
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "sep line": "sep=|\n" + PLAIN.replace(",", "|"),
    "old mac": PLAIN.replace("\n", "\r"),
    "title": "Study of the subject, 2021\nExported, by, hand\n\n" + PLAIN.replace(",", ";"),
    "title cell": "Subject,all,,\n" + PLAIN,
    "blank rows": PLAIN.replace("\n", "\n,,,\n\n"),
    "stray spaces": PLAIN.replace(",", " ,\xa0"),
    "trailing commas": PLAIN.replace("\n", ",,\n"),
    "footnote": PLAIN + "Ages are in years\n",
    "joined files": PLAIN.replace("012", "ID,site,age,date\n012"),
    "guarded id": PLAIN.replace("007", '="007"'),
    "pandas index": "," + PLAIN.replace("\n007", "\n0,007").replace("\n012", "\n1,012"),
    "r": PLAIN.replace("\n007", "\n1,007").replace("\n012", "\n2,012").replace(",", " "),
    "decomposed": PLAIN.replace("ü", "u\u0308").replace("22.5", "２２．５"),
    "day first": PLAIN.replace("2020-01-03", "3/1/2020").replace("2021-04-15", "15/04/2021"),
    "month first": PLAIN.replace("2020-01-03", "1/3/2020").replace("2021-04-15", "4/15/2021"),
    "month names": PLAIN.replace("2020-01-03", "03-Jan-2020").replace("2021-04-15", "15.4.2021"),
}


@pytest.mark.parametrize("form", SAME)
def test_one_table_saved_in_many_ways_reads_the_same(read, form):
    assert_frame_equal(read(SAME[form]), EXPECTED)


REPAIRED = {
    "cp1252": PLAIN.encode("cp1252"),
    "mac_roman": PLAIN.encode("mac_roman"),
    "summary": PLAIN + "Total,,22.5,\n",
    "units": PLAIN.replace("date\n", "date\n,,years,\n"),
    "repeats earlier rows on line 4": PLAIN + PLAIN.splitlines()[1],
    "spreadsheet's number": PLAIN.replace("2020-01-03", "43833").replace("2021-04-15", "44301"),
    "four digits": PLAIN.replace("2020-01-03", "3 Jan 20"),
}


@pytest.mark.parametrize("message", REPAIRED)
def test_repairs_that_rest_on_a_guess_are_announced(read, message):
    with pytest.warns(MorphoWarning, match=message):
        assert_frame_equal(read(REPAIRED[message]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (column("1/2/2020"), "line 2 .*day_first=", {"day_first": True}, ["2020-02-01"]),
        (column("1/2/2020"), "2020-02-01 or 2020-01-02", {"day_first": False}, ["2020-01-02"]),
        (column("1,234"), "1234.0 or 1.234.*decimal=", {"decimal": ","}, [1.234]),
        (column("1.234", delimiter=";"), "decimal=", {"decimal": ","}, [1234]),
        (column("1.5", "2,5"), "one way", {"text": "x"}, ["1.5", "2,5"]),
        (column(3, "unknown"), "line 3 has 'unknown'.*missing=", {"missing": ["Unknown"]}, [3]),
        (column(1, 2, 3, *["lost"] * 5), "line 5", {"missing": "lost"}, [1, 2, 3]),
        (column(1, "2b"), r"text=\['x'\]", {"text": ["X"]}, ["1", "2b"]),
        (column("2020-01-03", "soon"), "holds dates", {"missing": ["soon"]}, ["2020-01-03"]),
        (
            column("Москва").encode("cp1251"),
            "'Москва' in cp1251",
            {"encoding": "cp1251"},
            ["Москва"],
        ),
        ("who,x\nann,1\n", "id_column=", {"id_column": "who"}, [1]),
        ("id,x\na,60\na,61\n", "lines 2 and 3 .*visit_column=", {"visit_column": "x"}, [60, 61]),
    ],
)
def test_an_ambiguous_table_names_the_option_that_settles_it(
    read, content, message, options, expected
):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options)["x"].dropna().tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,age\n1,22,5\n2,31,5\n", "line 2 has 3 values"),
        ("id,sex,age\n1,F,22,5\n2,M,31,5\n", "line 2 has 4 values"),
        ('id,note,age\na,"5 ft,1\nb,x,2\n', "line 2 opens a quote"),
        ('id,note,age\na,"x,1\nb,y,2\nc,z",3\n', "line 2 opens a quote"),
        ("id,age,age\na,1,2\n", "two columns named 'age'"),
        ("id,age\na,1\n,2\n", "line 3 has values but no ID"),
        ("id,age\n1.23E+11,1\n", "rounded"),
        ("s01,22\ns02,31\n", "Add a header"),
        ("id,age\n", "no rows"),
        (column("2020-02-30"), "no possible date"),
        (column(1, "inf"), "'inf'"),
        ("fsid age sex\na 1 F\nb M\nc 2 F\n", "line 3 has 2 values"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), r"old \.xls"),
        ('{"age": {"Units": "years"}}', "JSON"),
        ("$FL2@(#) IBM SPSS STATISTICS", "an SPSS data file"),
    ],
)
def test_faulty_tables_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["1,234,567.5", "1,234", "−2e3"], [1234567.5, 1234, -2000]),
        (["1.234.567,5", "1.234", "1 234,5"], [1234567.5, 1234, 1234.5]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["1.234", "-", "NA"], [1.234]),
        (["12%", "7.5 %"], [12, 7.5]),
        (["None", "SSRI", "NA"], ["None", "SSRI"]),
    ],
)
def test_values(read, values, expected):
    assert read(column(*values))["x"].dropna().tolist() == expected


def test_spellings_of_one_level_are_merged_unless_kept_as_text(read):
    content = column("Patient", "patient ", "patient", "control", "control.")
    with pytest.warns(MorphoWarning, match="'Patient', 'control.'"):
        assert read(content)["x"].tolist() == ["patient"] * 3 + ["control"] * 2
    assert read(column("AA", "Aa", "aa"), text=["x"])["x"].tolist() == ["AA", "Aa", "aa"]


def test_suspect_values_get_a_warning(read):
    with pytest.warns(MorphoWarning, match=r"'89\+'"):
        assert read(column(70, "89+"))["x"].tolist() == [70, 89]
    with pytest.warns(MorphoWarning, match=r"missing=\[-999\]"):
        read(column(70, -999))
    assert read(column(70, "-999.0"), missing=[-999])["x"].count() == 1
    with pytest.warns(MorphoWarning, match="'contrl' once"):
        read(column("control", "control", "control", "contrl"))
    with pytest.warns(MorphoWarning, match="Remove the units"):
        read(column(*(f"{weight} kg" for weight in range(60, 70))))


def test_qdec_and_fsgd(read):
    qdec = read("# a study\nfsid\tfsid-base  years\ns1_a s1\t0\n#s1_x s1 1\ns1_b s1 1.5 # late\n")
    assert qdec.values.tolist() == [["s1", "s1_a", 0], ["s1", "s1_b", 1.5]]
    fsgd = "groupdescriptorfile 1\nCLASS 1 plus blue\nClass 2\nVariables Age\ninput 007 2 30\n"
    assert read(fsgd).to_dict("records") == [{"subject": "007", "group": "2", "Age": 30}]
    with pytest.raises(InputError, match="line 5 has the class '3'"):
        read(fsgd.replace("007 2", "007 3"))


def test_visits_are_found_named_or_switched_off(read):
    content = "subject,Time point,age\na,1.0,60\n"
    assert read(content).to_dict("records") == [{"subject": "a", "visit": "1", "age": 60}]
    assert list(read(content, visit_column=False)) == ["subject", "Time point", "age"]


def test_ses_is_a_visit_only_where_it_cannot_be_socioeconomic_status(read):
    assert list(read("id,SES\na,1\nb,2\n")) == ["subject", "SES"]
    assert list(read("id,ses\na,1\na,2\n")) == ["subject", "visit"]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "table.xlsx"
    book.active.append(["Notes on the study"])
    page = book.create_sheet("data")
    for row in (
        ["Cohort"],
        [],
        ["ID", "site", "age", "date"],
        [7, "Zürich ", 22.5, datetime.date(2020, 1, 3)],
        ["012", "Köln", "#N/A", datetime.datetime(2021, 4, 15)],
    ):
        page.append(row)
    page["A4"].number_format = "000"
    book.save(path)
    assert_frame_equal(read_table(path), EXPECTED)
    book.copy_worksheet(page)["C4"] = "=20+2"
    book.save(path)
    assert_frame_equal(read_table(path, sheet="data"), EXPECTED)
    for sheet, message in [(None, "sheet="), (3, "C4 has a formula"), ("x", "no sheet")]:
        with pytest.raises(InputError, match=message):
            read_table(path, sheet=sheet)


def test_dataframes_are_tidied_like_files():
    frame = EXPECTED.assign(date=pd.to_datetime(EXPECTED["date"]), age=["22.5", None])
    assert_frame_equal(read_table(frame.set_index("subject")), EXPECTED)
    frame = pd.DataFrame({"id": [7.0], "site": pd.Categorical([1]), "ok": [True], "n": [3]})
    assert read_table(frame).values.tolist() == [["7", "1", "True", 3.0]]


def test_wide_tables_turn_to_visits(read):
    wide = read("id,sex,CES-D_10,CES-D_2,mood_2,mood_10,apoe_4\na,F,1,2,low,,0\nb,M,3,,ok,low,1\n")
    long = wide_to_visits(wide)
    assert list(long) == ["subject", "visit", "sex", "apoe_4", "CES-D", "mood"]
    assert long["visit"].tolist() == ["2", "10", "2", "10"]
    assert long["CES-D"].fillna(-1).tolist() == [2, 1, -1, 3]
    assert long["mood"].tolist() == ["low", None, "ok", "low"]
    named = wide_to_visits(read("id,x_post,x_pre,y_pre\na,2,1,5\n"), ["x", "y"], ["pre", "post"])
    assert named.fillna(-1).values.tolist() == [["a", "pre", 1, 5], ["a", "post", 2, -1]]
    with pytest.raises(InputError, match="no columns by visit"):
        wide_to_visits(EXPECTED)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([24, 30, 27, 18, 29, 99], "99"),
        ([0, 3, 7, 12, -1, -3], "-3, -1"),
        ([14.3, 9, 22, -4], "-4"),
        ([1, 2, 3, 777, 999], "777, 999"),
        ([0, 1, 0, 9], "9"),
        ([21, 45, 68, 77, 99], None),
        ([-2, -1, 0, 1, 4], None),
        ([-1, 1], None),
        ([-4, -2.5, 3, 8], None),
        ([1, 2, 3, 4, 5, 9], None),
        ([412, 650, 777, 999, 830], None),
    ],
)
def test_codes_for_missing_are_told_from_true_values(read, values, codes):
    expected = pytest.warns(MorphoWarning, match=rf"missing=\[{codes}\]")
    with expected if codes else contextlib.nullcontext():
        assert read(column(*values))["x"].tolist() == values


@pytest.mark.parametrize("missing", [["mmse=99"], {"MMSE": 99}, {"mmse": ["99"]}])
def test_a_code_is_declared_for_one_column_where_another_has_it_as_a_value(read, missing):
    content = "id,mmse,iq\na,24,99\nb,30,120\nc,27,85\nd,21,104\ne,99,111\n"
    with pytest.warns(MorphoWarning, match=r"missing=\['mmse=99'\]"):
        read(content)
    assert read(content, missing=missing).count().to_dict() == {"subject": 5, "mmse": 4, "iq": 5}
