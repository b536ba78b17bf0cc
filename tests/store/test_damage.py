import shutil

import numpy as np
import pytest

from morpho_store import Damaged, DamagedCatalog, Item, Store
from tests.store.support import (
    assert_intact,
    flip,
    flip_within,
    keys,
    scan,
    values,
    without_places,
)


def positions(path, count):
    rng = np.random.default_rng(0)
    return zip(rng.choice(path.stat().st_size, count), rng.integers(8, size=count), strict=True)


@pytest.mark.slow
def test_no_flipped_bit_in_a_record_gives_a_wrong_value(store):
    store.put([scan("a", size=64), scan("b", size=64)])
    path = store.path / store.entry("a").file
    outcomes = set()
    for position, bit in positions(path, 150):
        flip(path, position, int(bit))
        reader = Store.open(store.path)
        try:
            assert np.array_equal(reader.read("a")["left/white"], values("a", 64))
            outcomes.add("right")
        except Damaged:
            assert "a" in [damage.key for damage in reader.verify()]
            outcomes.add("refused")
        del reader
        flip(path, position, int(bit))
    assert outcomes == {"right", "refused"}


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["catalog.h5", "pages/*.h5"])
def test_no_flipped_bit_in_the_catalog_gives_a_wrong_entry(store, small_pages, pattern):
    store.put([scan(key, f"owner-{key}") for key in "abcd"])
    (path,) = store.path.glob(pattern)
    refused = 0
    for position, bit in positions(path, 100):
        flip(path, position, int(bit))
        try:
            reader = Store.open(store.path)
            assert (reader.entries(), reader.generation) == (store.entries(), 1)
        except DamagedCatalog:
            refused += 1
        flip(path, position, int(bit))
    assert refused > 20


def test_verify_names_the_damaged_item_and_all_that_depends_on_it(store):
    store.put([scan("a", "sub-01"), scan("b", "sub-02")])
    store.put([scan("mean", kind="template", depends=("a", "b"))])
    store.put([scan("t", kind="result", depends=("mean",)), scan("u", depends=("b",))])
    assert store.verify() == []
    flip_within(store.path / store.entry("a").file, values("a").tobytes())
    steps = []
    (damage,) = store.verify(lambda done, total: steps.append((done, total)))
    assert (damage.key, damage.kind, damage.owner) == ("a", "scan", "sub-01")
    assert (damage.file, damage.dependents) == (store.entry("a").file, ("mean", "t"))
    assert steps[-1] == (5, 5)
    with pytest.raises(Damaged, match=r"sub-01.*checksum.*morpho verify"):
        store.read("a", ["left/white"])
    assert np.array_equal(store.read("b")["left/white"], values("b"))


@pytest.mark.parametrize("fault", ["deleted", "truncated", "swapped"])
def test_a_lost_or_exchanged_record_is_damage(store, fault):
    store.put([scan("a")])
    store.put([scan("b")])
    path = store.path / store.entry("a").file
    if fault == "deleted":
        path.unlink()
    elif fault == "truncated":
        path.write_bytes(path.read_bytes()[:-100])
    else:
        shutil.copy(store.path / store.entry("b").file, path)
    with pytest.raises(Damaged):
        store.read("a")
    store.gc()
    assert [damage.key for damage in store.verify()] == ["a"]


@pytest.mark.slow
@pytest.mark.parametrize("collected", [False, True])
@pytest.mark.parametrize("fault", ["lost", "flipped", "page lost", "outdated"])
def test_rebuild_restores_entries_order_and_removals(store, small_pages, fault, collected):
    catalog = store.path / "catalog.h5"
    store.put([scan("a"), scan("b")])
    old = catalog.read_bytes()
    store.put([scan("c", kind="result"), scan("d"), scan("e")], remove=["a"])
    if collected:
        store.gc()
    store.put([scan("a"), scan("last")], remove=["d"])
    store.put([], remove=["last"])
    store.write([scan("never committed")])
    expected = store.entries()
    if fault == "lost":
        catalog.unlink()
    elif fault == "flipped":
        flip_within(catalog, b"pages/")
    elif fault == "page lost":
        next(store.path.glob("pages/*")).unlink()
    else:
        catalog.write_bytes(old)
    assert [damage.kind for damage in store.verify()] == ["catalog"]
    with pytest.raises(DamagedCatalog, match="--rebuild"):
        Store.open(store.path).gc(grace=0)
    damaged = [catalog.read_bytes()] if catalog.exists() else []

    rebuilt = Store.rebuild(store.path)
    assert keys(rebuilt) == ["b", "c", "e", "a"]
    assert rebuilt.entries() == expected
    assert [path.read_bytes() for path in store.path.glob("damaged/*/catalog.h5")] == damaged
    assert_intact(rebuilt)
    rebuilt.put([scan("new")])
    assert rebuilt.entry("new").sequence == 7
    assert rebuilt.verify() == []


@pytest.mark.parametrize("lost", ["record", "commit"])
def test_rebuild_loses_nothing_without_consent(store, lost):
    for key in "abc":
        store.put([scan(key)])
    record = store.path / store.entry("b").file
    if lost == "record":
        flip_within(record, b"about-b")
    else:
        (store.path / "commits/000000000002.h5").unlink()
    (store.path / "catalog.h5").unlink()
    with pytest.raises(Damaged, match="cannot be rebuilt in full"):
        Store.rebuild(store.path)
    assert not (store.path / "catalog.h5").exists()
    losses = []
    rebuilt = Store.rebuild(store.path, on_loss=losses.append)
    assert (keys(rebuilt), len(losses), rebuilt.verify()) == (["a", "c"], 1, [])
    rebuilt.gc(grace=0)
    assert list(store.path.glob(f"damaged/*/records/*/{record.name}"))


@pytest.mark.parametrize("repair", [Store.rebuild, lambda path: Store.open(path).gc()])
def test_a_damaged_journal_is_reported_and_mended_from_the_catalog(store, repair):
    store.put([scan("a")])
    store.put([Item("b", "event", {})])
    (store.path / "commits/000000000001.h5").write_bytes(b"")
    assert [damage.kind for damage in store.verify()] == ["journal"]
    repair(store.path)
    assert store.verify() == []
    (store.path / "catalog.h5").unlink()
    assert without_places(Store.rebuild(store.path).entries()) == without_places(store.entries())
