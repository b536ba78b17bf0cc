import errno
import os

import h5py
import numpy as np
import pytest

from morpho_store import (
    Conflict,
    Damaged,
    DiskError,
    InvalidItem,
    Item,
    Missing,
    Store,
    StoreError,
    Vanished,
)
from tests.store.support import (
    assert_intact,
    flip_within,
    keys,
    scan,
    traces,
    values,
    without_places,
)


@pytest.mark.slow
def test_gc_merges_small_records_and_changes_nothing_else(store, small_pages):
    for key in "abcde":
        store.put([scan(key), scan(key.upper(), kind="result")])
    before = store.entries()
    reader = Store.open(store.path)
    report = store.gc()
    assert (report.compacted, report.deleted_files) == (10, 10)
    assert report.freed_bytes > 0
    assert len(list(store.path.glob("records/*/*"))) == 2
    assert len(list(store.path.glob("commits/*"))) == 1
    assert without_places(store.entries()) == without_places(before)
    assert_intact(reader)
    assert reader.refresh()
    assert store.gc().compacted == 0


def test_gc_drops_kinds_and_reclaims_removed_rows(store):
    store.put([scan("kept"), scan("dropped-1", "sub-01"), scan("cached", "sub-02", kind="cache")])
    store.put([], remove=["dropped-1"])
    assert store.gc(drop_kinds=["cache"]).dropped == 1
    assert keys(store) == ["kept"]
    assert traces(store.path, "dropped-1", "sub-01") + traces(store.path, "cached", "sub-02") == []
    assert_intact(store)


def test_gc_spares_staged_records_until_they_are_old(store):
    fresh, stale = store.write([scan("fresh")]), store.write([scan("stale")])
    os.utime(store.path / stale.files[0], (0, 0))
    report = store.gc()
    assert (report.kept_staged, report.deleted_files) == (1, 1)
    store.commit(fresh)
    assert_intact(store)
    with pytest.raises(Vanished):
        store.commit(stale)


def test_a_reader_is_told_when_its_item_was_removed_or_replaced(store):
    store.put([scan("a"), scan("b")])
    first, second = Store.open(store.path), Store.open(store.path)
    store.put([scan("b", size=2)], remove=["a", "b"])
    store.gc()
    with pytest.raises(Missing):
        first.read("a")
    with pytest.raises(Conflict):
        second.read("b")


@pytest.mark.slow
def test_purge_erases_every_copy_of_an_owner(store, small_pages):
    store.put([scan("a"), scan("secret-1", "Withdrawn"), scan("b", "sub-02")])
    store.put([scan("secret-2", "Withdrawn"), scan("c")])
    store.put([], remove=["secret-2"])
    store.write([scan("secret-3", "Withdrawn")])
    (half_written,) = store.write([scan("secret-4", "Withdrawn")]).files
    temporary = (store.path / half_written).rename(store.path / "tmp" / f"{'0' * 32}.tmp")
    temporary.write_bytes(temporary.read_bytes()[:-10])
    innocent = store.write([scan("d")])
    flip_within(store.path / "catalog.h5", b"HDF")
    store = Store.rebuild(store.path)
    kept = [entry for entry in store.entries() if entry.owner != "Withdrawn"]
    assert all(traces(store.path, f"secret-{i}", "no one") for i in range(1, 5))

    removed = store.purge(owner="Withdrawn", put=[scan("notice")])
    assert [entry.key for entry in removed] == ["secret-1"]
    for i in range(1, 5):
        assert traces(store.path, f"secret-{i}", "Withdrawn") == []
    assert without_places(store.entries()[:-1]) == without_places(kept)
    store.commit(innocent)
    assert_intact(store)
    (store.path / "catalog.h5").unlink()
    assert keys(Store.rebuild(store.path)) == ["a", "b", "c", "notice", "d"]


def test_purge_by_key_takes_only_those_keys(store):
    store.put([scan("secret", "sub-01"), scan("other", "sub-01")])
    store.purge(["secret"])
    assert keys(store) == ["other"]
    assert traces(store.path, "secret", "no one") == []
    with pytest.raises(InvalidItem, match="not empty"):
        store.purge(owner="")


@pytest.mark.parametrize("where", [values("hurt").tobytes(), b"Withdrawn"], ids=["array", "table"])
def test_damage_to_a_shared_record_neither_stops_a_purge_nor_is_hidden_by_it(store, where):
    store.put([scan("secret", "Withdrawn"), scan("hurt"), scan("fine")])
    flip_within(store.path / store.entry("hurt").file, where)
    store.purge(owner="Withdrawn")
    assert traces(store.path, "secret", "Withdrawn") == []
    assert np.array_equal(store.read("fine")["left/white"], values("fine"))
    assert [damage.key for damage in store.verify()] == ([] if where == b"Withdrawn" else ["hurt"])


def test_scratch_is_inside_the_store_safe_from_gc_and_gone_afterwards(store):
    with store.scratch() as folder:
        (folder / "matrix").write_bytes(b"spilled")
        assert folder.is_relative_to(store.path)
        assert Store.open(store.path).gc(grace=0).scratch_folders == 0
        assert (folder / "matrix").exists()
    assert not list(folder.parent.iterdir())
    assert store.free_bytes() > 0


def test_a_pack_holds_the_committed_items_and_nothing_else(store, small_pages, tmp_path):
    store.put([scan("a"), scan("dropped-1", "sub-01"), scan("cached", "sub-02", kind="cache")])
    store.put([scan("b", kind="result", depends=("a",)), scan("c")], remove=["dropped-1"])
    (tmp_path / "out").mkdir()
    pack = Store.open(store.pack(tmp_path / "out/pack.h5", skip_kinds=["cache"]))
    expected = [entry for entry in store.entries() if entry.kind != "cache"]
    assert without_places(pack.entries()) == without_places(expected)
    assert (pack.read_only, pack.refresh(), pack.verify()) == (True, False, [])
    assert_intact(pack)
    assert traces(tmp_path / "out", "dropped-1", "sub-01") == []
    assert traces(tmp_path / "out", "cached", "sub-02") == []
    flip_within(pack.path, values("c").tobytes())
    assert [damage.key for damage in pack.verify()] == ["c"]


def test_a_failed_pack_leaves_the_earlier_one(store, tmp_path):
    store.put([Item("event", "event", {})])
    earlier = store.pack(tmp_path / "pack.h5").read_bytes()
    store.put([scan("a")])
    flip_within(store.path / store.entry("a").file, values("a").tobytes())
    with pytest.raises(Damaged):
        store.pack(tmp_path / "pack.h5")
    with pytest.raises(StoreError, match="outside the store"):
        store.pack(store.path / "catalog.h5")
    assert (tmp_path / "pack.h5").read_bytes() == earlier
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cohort.morpho", "pack.h5"]


def test_a_record_that_the_user_has_open_is_not_taken_for_damaged(store):
    store.put([scan("secret", "Withdrawn"), scan("a")])
    with h5py.File(store.path / store.entry("a").file, "r"):
        assert store.verify() == []
        store.purge(owner="Withdrawn")
    assert keys(store) == ["a"]
    assert_intact(store)


def test_purge_stops_at_a_read_error_and_gives_up_no_neighbour(store, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    store.put([scan("secret", "Withdrawn"), scan("a")])
    with monkeypatch.context() as patch:
        patch.setattr("morpho_store.reading.Record._load", fail)
        with pytest.raises(DiskError):
            store.purge(owner="Withdrawn")
    assert store.gc().finished_purges == 1
    assert traces(store.path, "secret", "Withdrawn") == []
    assert keys(store) == ["a"]
    assert_intact(store)
