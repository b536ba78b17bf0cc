import pickle
from datetime import UTC, datetime

import numpy as np
import pytest

from morpho_store import (
    Conflict,
    InvalidItem,
    Item,
    Missing,
    NotAStore,
    Store,
    Vanished,
    metas,
    write_records,
)
from tests.store.support import assert_intact, keys, scan

ODD_TEXT = ["../x", "a/b", "007", "Müller", "a\nb", "nul\0", '"\\', "\udcff", " ", ".", "脑\u2028"]


def test_arrays_of_every_type_and_shape_round_trip(store, tmp_path, monkeypatch):
    monkeypatch.setattr("morpho_store.records._CHUNK_BYTES", 256)
    grid = np.arange(24).reshape(2, 3, 4)
    types = [*"?bBhHiIqQefdgFD", ">f4", ">i8"]
    arrays = {f"type/{code}": grid.astype(code) for code in types} | {
        "type": np.array(2.5),
        "true": np.array(True),
        "empty": np.zeros((0, 3), np.float32),
        "hollow": np.zeros((3, 0), bool),
        "strided": grid.T[::2],
        "special": np.array([np.nan, np.inf, -0.0]),
        "several chunks": np.arange(999.0).reshape(3, 333),
    }
    store.put([Item("a", "scan", {}, arrays), Item("b", "scan", {}, arrays)])
    for source in (store, Store.open(store.pack(tmp_path / "pack.h5"))):
        found = source.read("b")
        assert found.keys() == arrays.keys()
        for name, array in arrays.items():
            expected = array.astype(array.dtype.newbyteorder("<"))
            np.testing.assert_array_equal(found[name], expected, strict=True)
        assert source.verify() == []


@pytest.mark.slow
def test_odd_text_round_trips(store, tmp_path):
    store.put(
        Item(text, text, {text: text}, {text: np.ones(1)}, owner=text, depends=(text,))
        for text in ODD_TEXT
    )
    (store.path / "catalog.h5").unlink()
    rebuilt = Store.rebuild(store.path)
    for source in (rebuilt, Store.open(rebuilt.pack(tmp_path / "pack.h5"))):
        assert [(e.key, e.kind, e.owner, e.meta, e.depends) for e in source.entries()] == [
            (text, text, text, {text: text}, (text,)) for text in ODD_TEXT
        ]
        assert [list(source.read(text)) for text in ODD_TEXT] == [[text] for text in ODD_TEXT]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cohort.morpho", "pack.h5"]


def test_numbers_in_meta_come_back_to_the_last_bit(store):
    bits = np.random.default_rng(0).integers(0, 2**64, 20_000, dtype=np.uint64).view(float)
    numbers = [*bits[np.isfinite(bits)].tolist(), -0.0, 5e-324, 1.0, 1, 2**64 + 1, -(2**63) - 1]
    store.put([Item("a", "k", {"numbers": numbers})])
    found = Store.open(store.path).entry("a").meta["numbers"]
    assert list(map(repr, found)) == list(map(repr, numbers))


def test_meta_comes_from_the_catalog_alone_with_its_order_and_digits(store):
    meta = {"z": 0.1 + 0.2, "a": [None, True, 2**70, {"long": "x" * 10**6}], "n": np.int64(3)}
    store.put([Item("a", "result", meta, depends=("b", "c"))])
    (store.path / store.entry("a").file).unlink()
    entry = Store.open(store.path).entry("a")
    assert list(entry.meta.items()) == list(meta.items())
    assert entry.depends == ("b", "c")
    assert metas([entry, entry]) == [meta, meta]


@pytest.mark.parametrize(
    ("item", "message"),
    [
        (Item("a", "k", {"x": [float("nan")]}), "None in place of NaN"),
        (Item("a", "k", {"x": np.float32("inf")}), "None in place of NaN"),
        (Item("a", "k", {"x": {1, 2}}), "type set"),
        (Item("a", "k", {"x": [{7: 1}]}), "keys must be text"),
        (Item("a", "k", []), "must be a dict"),
        (Item("a", "k", {}, {"x": np.array(["text"])}), "numeric or boolean"),
        (Item("a", "k", {}, {"x": np.ma.masked_less([1, 2], 2)}), "masked"),
        (Item("", "k", {}), "empty"),
        (Item("a", "k", {}, owner=7), "owner must be text"),
        (Item("a", "k", {}, version=0), "version"),
        (Item("a", "k", {}, depends="abc"), "tuple of keys"),
    ],
)
def test_a_bad_item_is_refused_and_nothing_is_left(store, item, message):
    with pytest.raises(InvalidItem, match=message):
        store.put([scan("good"), item])
    assert keys(Store.open(store.path)) == []
    assert not list(store.path.glob("records/*/*"))


def test_sequence_follows_the_order_given_across_kinds_and_is_never_reused(store, small_pages):
    before = datetime.now(UTC)
    store.put([scan("a"), Item("b", "event", {}), scan("c"), Item("d", "event", {})])
    store.put([], remove=["d", "a", "never there"])
    store.put([scan("a")])
    entries = Store.open(store.path).entries()
    assert [(entry.key, entry.sequence) for entry in entries] == [("b", 1), ("c", 2), ("a", 4)]
    assert before <= datetime.fromisoformat(entries[0].time) <= datetime.now(UTC)
    assert [entry.key for entry in store.entries("scan", after=2)] == ["a"]
    assert [entry.key for entry in store.entries(after=1)] == ["c", "a"]


def test_a_present_key_is_left_as_it_is_unless_removed_in_the_same_commit(store):
    store.put([Item("a", "k", {"n": 1}), Item("a", "k", {"n": 2})])
    generation = store.generation
    store.put([Item("a", "k", {"n": 3})])
    assert (store.entry("a").meta, store.generation) == ({"n": 1}, generation)
    assert len(list(store.path.glob("records/*/*"))) == 1
    store.put([Item("a", "k", {"n": 4})], remove=["a"])
    assert store.entry("a").meta == {"n": 4}


def test_staged_items_count_only_once_committed_and_repeating_is_harmless(store):
    batches = [pickle.loads(pickle.dumps(write_records(store.path, [scan(k)]))) for k in "ab"]
    assert not store.refresh()
    assert "a" not in store
    store.commit(*batches)
    assert store.gc().compacted == 2
    entries = store.entries()
    store.commit(*batches)
    assert store.entries() == entries
    assert keys(store) == ["a", "b"]
    assert_intact(pickle.loads(pickle.dumps(store)))


def test_a_vanished_staged_file_stops_the_whole_commit(store):
    store.put([scan("old")])
    kept, lost = store.write([scan("a")]), store.write([scan("b")])
    (store.path / lost.files[0]).unlink()
    with pytest.raises(Vanished, match="Write its items again"):
        store.commit(kept, lost, remove=["old"])
    assert keys(Store.open(store.path)) == ["old"]


def test_workers_do_not_write_where_there_is_no_store(tmp_path):
    with pytest.raises(NotAStore, match="same path"):
        write_records(tmp_path / "elsewhere", [scan("a")])
    assert not list(tmp_path.iterdir())


def test_if_generation_detects_a_commit_in_between(store):
    seen = store.generation
    Store.open(store.path).put([scan("theirs")])
    with pytest.raises(Conflict):
        store.put([scan("ours")], if_generation=seen)
    assert len(list(store.path.glob("records/*/*"))) == 1
    assert store.refresh()
    assert not store.refresh()
    store.put([scan("ours")], if_generation=store.generation)
    assert keys(store) == ["theirs", "ours"]


def test_reading_some_names_or_unknown_ones(store):
    store.put([Item("a", "k", {}, {"x": np.ones(2), "yy": np.zeros(2)}), Item("b", "k", {})])
    store.read("a")["x"][:] = 5
    assert store.read("a", ["x"])["x"].tolist() == [1, 1]
    assert list(store.read("a", "yy")) == ["yy"]
    assert store.read("b") == {}
    with pytest.raises(Missing, match="no array 'z'"):
        store.read("a", ["z"])
    with pytest.raises(Missing, match="no item 'c'"):
        store.read("c")


def test_records_hold_at_most_250_items_with_arrays(store):
    store.put(scan(f"s{i}") for i in range(260))
    store.put(Item(f"e{i}", "event", {}) for i in range(1000))
    files = [entry.file for entry in store.entries()]
    assert [files.count(name) for name in dict.fromkeys(files)] == [250, 10, 1000]
