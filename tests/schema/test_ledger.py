"""Replaying the catalog: what shares memory must not share changes."""

import gc

import pytest

from morpho.cohort_data.table import full_table
from morpho.schema.connection import Archive, uncollected
from morpho.schema.ledger import event
from morpho_store import Item


def scan(subject, visit="", parts=("left",), aliases=()):
    key = ascii((subject, visit))
    meta = {
        **{"subject": subject, "visit": visit, "digest": key, "source": "", "stamp": ""},
        **{"template": None, "space": None, "degree": 8, "aliases": aliases, "flags": []},
        "parts": dict.fromkeys(parts, ("white", "pial")),
    }
    return Item(key, "scan", meta, owner=subject)


def given(subject, visit, values, origin="table", **details):
    return event("covariates", subject, visit, values=values, origin=origin, **details)


@pytest.fixture
def replayed(tmp_path):
    def replay(*items):
        Archive(tmp_path / "store", create=True).put(items)
        return Archive(tmp_path / "store").ledger()

    return replay


def test_an_undecodable_file_name_survives_as_an_alias(replayed):
    ledger = replayed(scan("a", aliases=["caf\udce9"]))
    entry = ledger.rows["a", ""].scan
    assert (entry.key, entry.degree, entry.aliases) == ("('a', '')", 8, ("caf\udce9",))
    assert ledger.aliases == {"caf\udce9": ("a", "")}


def test_each_scan_keeps_its_own_parts_in_their_order(replayed):
    parts = [["left", "right"], ["right", "left"], ["right", "left"], ["right"]]
    ledger = replayed(*(scan(f"s{i}", parts=own) for i, own in enumerate(parts)))
    assert [list(row.scan.parts) for row in ledger.rows.values()] == parts


def test_corrections_and_overrides_leave_the_imported_values(replayed):
    ledger = replayed(
        *(scan("a", "1"), scan("a", "2")),
        *(given("a", visit, {"iq": 90.0, "site": "x"}) for visit in "12"),
        given("a", "1", {"iq": 99.0}, "correction"),
        given("a", None, {"site": "y"}, overrides=["site"]),
    )
    assert ledger.imported["a", "1"] == ledger.imported["a", "2"] == {"iq": 90.0, "site": "x"}
    assert [ledger.values(row) for row in ledger.rows.values()] == [
        {"iq": 99.0, "site": "y"},
        {"iq": 90.0, "site": "y"},
    ]


def test_the_table_has_the_columns_and_types_of_its_scans_values(replayed):
    ledger = replayed(
        *(scan("s10"), scan("s2")),
        given("nobody", None, {"waiting": 1.0}),
        given("s10", None, {"code": "7", "was_text": "x", "empty": None}),
        given("s10", None, {"was_text": 3.0}),
        given("s2", "", {"was_text": 4.0}),
    )
    table = full_table(ledger)[1]
    assert list(table) == ["subject", "visit", "code", "was_text", "empty"]
    assert table["subject"].tolist() == ["s2", "s10"]
    assert table["code"].tolist() == [None, "7"]
    assert table["was_text"].tolist() == [4.0, 3.0]
    assert table["was_text"].dtype == table["empty"].dtype == float
    assert table["empty"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("frozen", [False, True])
def test_the_collector_is_left_as_the_program_set_it(frozen):
    if frozen:
        gc.freeze()
    try:
        with uncollected():
            many = [[] for _ in range(60_000)]
        assert gc.isenabled()
        collectable = {id(each) for each in gc.get_objects()}
        assert id(many[0]) in collectable
        assert (id(scan) in collectable) != frozen
    finally:
        gc.unfreeze()
