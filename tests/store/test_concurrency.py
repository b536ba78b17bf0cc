import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from morpho_store import Store
from tests.store.support import assert_intact, exit_code, keys, needs_fork, scan, start, values

pytestmark = pytest.mark.slow


@needs_fork
def test_two_writers_and_a_collector_beside_a_reader(store, small_pages):
    def write(name):
        own = Store.open(store.path)
        for i in range(10):
            own.commit(own.write([scan(f"{name}{i}"), scan(f"{name}{i}-twin")]))

    def collect():
        own = Store.open(store.path)
        for _ in range(5):
            own.gc()
            own.purge(owner="no one")

    processes = [start(write, "p"), start(write, "q"), start(collect)]
    seen = []
    while True:
        running = any(process.is_alive() for process in processes)
        store.refresh()
        now = keys(store)
        assert now[: len(seen)] == seen
        assert now[1::2] == [f"{key}-twin" for key in now[::2]]
        assert_intact(store)
        assert {fault.kind for fault in store.verify()} <= {"purge"}  # one may be under way
        seen = now
        if not running:
            break
    assert [exit_code(process) for process in processes] == [0, 0, 0]
    assert sorted(seen[::2]) == [f"{name}{i}" for name in "pq" for i in range(10)]


@needs_fork
def test_processes_may_create_the_same_store_at_once(tmp_path):
    barrier = multiprocessing.get_context("fork").Barrier(3)

    def create(key):
        for attempt in range(4):
            barrier.wait(60)
            Store.open(tmp_path / f"new/{attempt}", create=True).put([scan(key)])

    assert [exit_code(process) for process in [start(create, key) for key in "abc"]] == [0, 0, 0]
    for attempt in range(4):
        assert sorted(keys(Store.open(tmp_path / f"new/{attempt}"))) == ["a", "b", "c"]


def test_threads_share_one_store(store):
    def work(i):
        store.put([scan(f"k{i}")])
        if i % 5 == 0:
            store.gc()
        return store.read(f"k{i}")["left/white"]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(work, range(16)))
    assert np.array_equal(found, [values(f"k{i}") for i in range(16)])
    assert [entry.sequence for entry in store.entries()] == list(range(16))


def test_a_write_survives_a_purge_that_deletes_its_temporary_file(store, monkeypatch):
    def purge_first(source, target):
        monkeypatch.undo()
        Store.open(store.path).purge(owner="someone else")
        assert not os.path.exists(source)
        os.replace(source, target)

    monkeypatch.setattr(os, "replace", purge_first)
    store.put([scan("a")])
    assert keys(store) == ["a"]
    assert_intact(store)
