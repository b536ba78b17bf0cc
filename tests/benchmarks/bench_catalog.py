"""The store at biobank size: a catalog of 80,000 rows, and streaming coefficients back."""

import hashlib
import tempfile
import time
from itertools import count
from pathlib import Path

import h5py
import numpy as np

from morpho_store import Item, Store, metas
from tests.benchmarks.harness import report_ratio, timed

ROWS = 80_000
BATCH = 250
SCANS = 500


def item(number):
    """About 500 B of metadata."""
    key = hashlib.sha256(str(number).encode()).hexdigest()
    meta = {
        "subject": f"sub-{number:06d}",
        "covariates": {f"score_{i}": number / 7 + i for i in range(6)},
        "sources": dict.fromkeys(("white", "pial", "sphere"), key),
    }
    return Item(key, "scan", meta, owner=meta["subject"])


def show(work, timing, target=1.0):
    verdict = "met" if timing.seconds < target else "MISSED"
    print(f"  {work}: {1e3 * timing.seconds:.2f} ms (under {target:g} s: {verdict})", flush=True)


def catalog(folder):
    items = [item(number) for number in range(ROWS)]
    store = Store.open(folder / "at-once", create=True)
    once = timed(lambda: store.put(items), repeats=0)
    assert metas(Store.open(store.path).entries("scan")) == [each.meta for each in items]
    size = np.mean([len(entry.meta_json) for entry in store.entries()])
    print(f"A catalog of {ROWS:,} rows with {size:.0f} B of metadata each")
    print(f"  import in one commit: {once.seconds:.2f} s")

    store = Store.open(folder / "in-batches", create=True)
    times = []
    for first in range(0, ROWS, BATCH):
        start = time.perf_counter()
        store.put(items[first : first + BATCH])
        times.append(time.perf_counter() - start)
    quarters = np.reshape(times, (4, -1)).sum(axis=1)
    print(
        f"  import in {len(times)} commits: {sum(times):.1f} s; the last quarter takes "
        f"{quarters[-1] / quarters[0]:.2f} times as long as the first (linear: 1, quadratic: 7)"
    )
    items.clear()

    show("open", timed(lambda: Store.open(store.path).generation))
    show("list one kind", timed(lambda: store.entries("scan")))
    show("list it and parse all metadata", timed(lambda: len(metas(store.entries("scan")))))
    show("refresh, unchanged", timed(store.refresh))
    numbers = count(ROWS)
    reader = Store.open(store.path)
    show("one more commit", timed(lambda: store.put([item(next(numbers))]), repeats=9))
    show("refresh after it", timed(reader.refresh, repeats=0))
    assert reader.entries() == store.entries()
    for work, action in (
        ("purge one owner", lambda: store.purge(owner="sub-040000")),
        ("gc", store.gc),
        ("verify", store.verify),
        ("rebuild", lambda: ((store.path / "catalog.h5").unlink(), Store.rebuild(store.path))),
    ):
        print(f"  {work}: {timed(action, repeats=0).seconds:.2f} s", flush=True)


def streaming(folder):
    names = ("left/white", "left/pial", "right/white", "right/pial")
    base = np.random.default_rng(0).normal(size=(121**2, 3)).astype(np.float32)
    store = Store.open(folder / "scans", create=True)
    scans = (Item(str(i), "scan", {}, dict.fromkeys(names, base + i)) for i in range(SCANS))
    written = timed(lambda: store.put(scans), repeats=0)

    def ours():
        return [float(array[0, 0]) for e in store.entries() for array in store.read(e.key).values()]

    def plain():
        firsts = []
        for name in dict.fromkeys(entry.file for entry in store.entries()):
            with h5py.File(store.path / name, "r", locking=False) as file:
                stacks = list(file["arrays"].values())
                firsts += [float(s[row][0, 0]) for row in range(len(stacks[0])) for s in stacks]
        return firsts

    mine, peer = timed(ours), timed(plain)
    assert mine.value == peer.value
    megabytes = SCANS * len(names) * base.nbytes / 1e6
    report_ratio(
        f"Reading {SCANS} scans of {megabytes / SCANS:.2f} MB, checked by SHA-256",
        "plain h5py on open files, without SHA-256,",
        mine,
        peer,
        None,
        f"same values; read at {megabytes / mine.seconds:.0f} MB/s, "
        f"written at {megabytes / written.seconds:.0f} MB/s",
    )


def run():
    for part in (catalog, streaming):
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))
