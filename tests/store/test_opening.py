import shutil

import h5py
import numpy as np
import pytest

from morpho_store import (
    Damaged,
    DamagedCatalog,
    InvalidItem,
    NewerVersion,
    NotAStore,
    ReadOnly,
    Store,
    StoreError,
    hdf,
)
from tests.store.support import assert_intact, keys, scan, values


def state_of(folder):
    paths = [folder, *folder.rglob("*")]
    return {path: (path.stat().st_mtime_ns, path.is_file() and path.read_bytes()) for path in paths}


def test_a_missing_or_empty_folder_is_not_a_store(tmp_path):
    with pytest.raises(NotAStore, match="does not exist"):
        Store.open(tmp_path / "absent")
    with pytest.raises(NotAStore, match="empty folder"):
        Store.open(tmp_path)
    assert not list(tmp_path.iterdir())
    assert keys(Store.open(tmp_path, create=True)) == []


@pytest.mark.parametrize("name", ["thesis.tex", "catalog.h5", "records"])
def test_a_foreign_folder_is_never_taken_over(tmp_path, name):
    (tmp_path / name).write_text("mine")
    before = state_of(tmp_path)
    with pytest.raises(NotAStore):
        Store.open(tmp_path, create=True)
    with pytest.raises(NotAStore):
        Store.rebuild(tmp_path)
    assert state_of(tmp_path) == before


def test_a_foreign_file_is_not_a_store(tmp_path):
    (tmp_path / "table.csv").write_text("id,age\n")
    h5py.File(tmp_path / "other.h5", "w").close()
    for name in ("table.csv", "other.h5"):
        with pytest.raises(NotAStore, match="morpho pack"):
            Store.open(tmp_path / name, create=True)


def test_a_lost_catalog_is_not_replaced_by_an_empty_one(store):
    store.put([scan("a")])
    (store.path / "catalog.h5").unlink()
    with pytest.raises(DamagedCatalog, match="morpho verify --rebuild"):
        Store.open(store.path, create=True)
    with pytest.raises(DamagedCatalog):
        store.gc(grace=0)


def test_a_newer_format_is_refused_and_not_rebuilt_over(store, tmp_path):
    pack = store.pack(tmp_path / "pack.h5")
    for path in (store.path / "catalog.h5", pack):
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = 2
    for action, path in ((Store.open, store.path), (Store.rebuild, store.path), (Store.open, pack)):
        with pytest.raises(NewerVersion, match="upgrade morpho"):
            action(path)


def test_newer_and_unknown_kinds_are_refused(store):
    older = Store.open(store.path, versions={"scan": 1})
    with pytest.raises(InvalidItem, match="version 2"):
        older.put([scan("a", version=2)])
    store.put([scan("a", version=2)])
    with pytest.raises(NewerVersion, match="upgrade morpho"):
        older.refresh()
    for versions in ({"scan": 1}, {"result": 9}):
        with pytest.raises(NewerVersion, match="upgrade morpho"):
            Store.open(store.path, versions=versions)
    assert keys(Store.open(store.path, versions={"scan": 3})) == ["a"]


def test_a_read_only_store_is_read_and_never_written(store, tmp_path):
    store.put([scan("a", "sub-01")])
    staged = store.write([scan("b")])
    (store.path / "morpho.lock").unlink(missing_ok=True)
    before = state_of(store.path)
    for path in before:
        path.chmod(0o555)
    try:
        reader = Store.open(store.path, create=True)
        assert reader.read_only
        assert_intact(reader)
        assert reader.verify() == []
        assert keys(Store.open(reader.pack(tmp_path / "pack.h5"))) == ["a"]
        with reader.scratch() as folder:
            assert folder.is_dir()
            assert not folder.is_relative_to(store.path)
        for change in (
            lambda: reader.put([scan("c")]),
            lambda: reader.commit(staged),
            lambda: reader.purge(owner="sub-01"),
            reader.gc,
            lambda: Store.rebuild(store.path),
        ):
            with pytest.raises(ReadOnly):
                change()
        assert state_of(store.path) == before
    finally:
        for path in before:
            path.chmod(0o755)


@pytest.mark.parametrize("packed", [False, True])
def test_a_file_name_cannot_lead_outside(store, tmp_path, packed):
    store.put([scan("a")])
    shutil.copy(store.path / store.entry("a").file, tmp_path / "outside.h5")
    path = store.pack(tmp_path / "pack.h5") if packed else store.path
    with h5py.File(path if packed else path / "catalog.h5", "r+") as file:
        del file["entries/file"]
        hdf.write_columns(file["entries"], {"file": ["../outside.h5"]})
    with pytest.raises(Damaged, match="not a record inside the store"):
        Store.open(path)


def test_symbolic_links_out_of_the_store_are_neither_read_nor_cleaned(store, tmp_path):
    store.put([scan("a")])
    record = store.path / store.entry("a").file
    outside = record.parent.rename(tmp_path / "outside")
    record.parent.symlink_to(outside)
    with pytest.raises(Damaged, match="outside the store"):
        store.read("a")
    with pytest.raises(StoreError, match="outside the store"):
        store.gc(drop_kinds=["scan"], grace=0)
    assert (outside / record.name).exists()


@pytest.mark.parametrize("way", ["link", "soft link", "virtual", "storage"])
def test_values_kept_in_another_file_are_not_followed_even_if_right(store, tmp_path, way):
    store.put([scan("a")])
    stack = values("a")[np.newaxis]
    other, raw = str(tmp_path / "other.h5"), str(tmp_path / "other.bin")
    with h5py.File(other, "w") as file:
        file["0"] = stack
    with h5py.File(store.path / store.entry("a").file, "r+") as file:
        del file["arrays"]
        if way == "link":
            file["arrays"] = h5py.ExternalLink(other, "/")
        elif way == "soft link":
            file["hop"] = h5py.ExternalLink(other, "/")
            file["arrays/0"] = h5py.SoftLink("/hop/0")
        elif way == "virtual":
            layout = h5py.VirtualLayout(stack.shape, stack.dtype)
            layout[:] = h5py.VirtualSource(other, "0", stack.shape)
            file.create_group("arrays").create_virtual_dataset("0", layout)
        else:
            file.create_dataset("arrays/0", data=stack, external=[(raw, 0, stack.nbytes)])
        assert np.array_equal(file["arrays/0"], stack)
    with pytest.raises(Damaged, match="not followed"):
        store.read("a")
