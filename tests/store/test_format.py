"""The written format: its example runs, and a store frozen at each version still opens."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from morpho_store import FORMAT_VERSION, Item, Store

FROZEN = Path(__file__).parent / "frozen"
MANUAL = Path(__file__).parents[2] / "docs/store-format.md"

ARRAYS = {
    "left/white": np.arange(12, dtype=np.float32).reshape(4, 3),
    "mask": np.array([True, False]),
    "phase": np.array(1 + 2j),
    "none": np.zeros((0, 3), np.int32),
}
ITEMS = [
    Item("a", "scan", {"age": 14.5}, ARRAYS, owner="Müller"),
    Item("b", "event", {"text": "a\nb", "list": [None, 1]}, version=2, owner="../x"),
    Item("c", "event", {}, depends=("a", "b")),
    Item("d", "event", {}),
]


def fill(store):
    """How the frozen stores were made, with pages of three entries."""
    store.put([Item("removed", "event", {}), *ITEMS[:3]])
    store.put(ITEMS[3:], remove=["removed"])


def assert_holds_items(entries, read):
    assert [entry["sequence"] for entry in entries] == [1, 2, 3, 4]
    for entry, item in zip(entries, ITEMS, strict=True):
        for name in ("key", "kind", "version", "owner", "meta"):
            assert entry[name] == getattr(item, name)
        assert tuple(entry["depends"]) == item.depends
        arrays = read(entry)
        assert arrays.keys() == item.arrays.keys()
        for name, array in arrays.items():
            np.testing.assert_array_equal(array, item.arrays[name], strict=True)


def test_the_manuals_example_reads_a_folder_and_a_pack(store, small_pages, tmp_path):
    fill(store)
    example = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)[1], example)
    for path in (store.path, store.pack(tmp_path / "pack.h5")):
        assert_holds_items(
            example["entries"](path), lambda entry, path=path: example["arrays"](path, entry)
        )


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_frozen_store_of_each_version_is_read_and_rebuilt(version, tmp_path):
    folder = FROZEN / f"format-{version}"
    copy = shutil.copytree(folder, tmp_path / "copy", ignore=shutil.ignore_patterns("catalog.h5"))
    for store in (Store.open(folder), Store.open(f"{folder}.pack"), Store.rebuild(copy)):
        entries = [e._asdict() | {"meta": e.meta, "depends": e.depends} for e in store.entries()]
        assert_holds_items(entries, lambda entry, store=store: store.read(entry["key"]))
        assert store.verify() == []
