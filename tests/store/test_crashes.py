"""Writers that are killed, interrupted or out of disk at every step."""

import errno
import itertools
import os
import shutil
import signal

import pytest

from morpho_store import DiskError, Store
from tests.store.support import (
    assert_intact,
    at_step,
    die,
    exit_code,
    keys,
    killed_at_each_step,
    needs_fork,
    scan,
    start,
    traces,
)

pytestmark = [needs_fork, pytest.mark.usefixtures("small_pages")]

BEFORE = ["a", "secret", "b", "c"]


@pytest.fixture
def seeded(store, small_pages, monkeypatch):
    monkeypatch.setattr("morpho_store.commits.LOCK_SECONDS", 5)
    store.put([scan("a"), scan("secret", "Withdrawn"), scan("b")])
    store.put([scan("c")])
    return store


def assert_rebuilds_alike(store):
    copy = shutil.copytree(store.path, store.path.with_suffix(".copy"))
    (copy / "catalog.h5").unlink()
    assert Store.rebuild(copy).entries() == store.entries()


@pytest.mark.slow
def test_a_commit_killed_at_any_step_is_all_or_nothing(seeded):
    def commit(path):
        Store.open(path).put([scan("d"), scan("e")], remove=["a"])

    after = ["secret", "b", "c", "d", "e"]
    seen = set()
    for path in killed_at_each_step(seeded.path, commit, flushes=True):
        store = Store.open(path)
        seen.add(tuple(keys(store)))
        assert_rebuilds_alike(store)
        commit(path)  # no lock is left, and repeating is harmless
        assert store.verify() == []
        store.refresh()
        assert keys(store) == after
        assert_intact(store)
    assert seen == {tuple(BEFORE), tuple(after)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "write", [lambda store: store.gc(grace=0, compact=False), lambda store: store.commit()]
)
def test_a_purge_killed_at_any_step_is_reported_until_the_next_writer_finishes_it(seeded, write):
    def purge(path):
        Store.open(path).purge(owner="Withdrawn", put=[scan("notice")])

    after = ["a", "b", "c", "notice"]
    seen = set()
    for path in killed_at_each_step(seeded.path, purge):
        store = Store.open(path)
        seen.add(tuple(keys(store)))
        unfinished = [(fault.kind, fault.owner) for fault in store.verify()]
        assert unfinished in ([], [("purge", "Withdrawn")])
        begun = unfinished or keys(store) == after
        assert unfinished or not begun or traces(path, "secret", "Withdrawn") == []
        write(store)
        assert_intact(store)
        assert store.verify() == []
        assert keys(store) == (after if begun else BEFORE)
        if begun:
            assert traces(path, "secret", "Withdrawn") == []
    assert seen == {tuple(BEFORE), tuple(after)}


@pytest.mark.slow
def test_gc_killed_at_any_step_loses_nothing(seeded):
    for path in killed_at_each_step(seeded.path, lambda path: Store.open(path).gc()):
        store = Store.open(path)
        assert keys(store) == BEFORE
        assert_intact(store)
        assert_rebuilds_alike(store)
        store.gc(grace=0)
        assert len(list(path.glob("records/*/*"))) == 1
        assert not list(path.glob("tmp/*"))


@pytest.mark.slow
def test_a_killed_rebuild_can_be_repeated(seeded):
    (seeded.path / "catalog.h5").write_bytes(b"ruined")
    for path in killed_at_each_step(seeded.path, Store.rebuild):
        assert Store.rebuild(path).entries() == seeded.entries()


@pytest.mark.slow
def test_a_killed_creation_can_be_repeated(tmp_path):
    def create(path):
        return Store.open(path, create=True)

    for path in killed_at_each_step(tmp_path / "none", create, flushes=True):
        create(path).put([scan("a")])
        assert keys(Store.open(path)) == ["a"]


def test_gc_reclaims_the_scratch_folder_of_a_killed_process(store):
    def child():
        with Store.open(store.path).scratch() as folder:
            (folder / "matrix").write_bytes(bytes(1000))
            die()

    assert exit_code(start(child)) == -signal.SIGKILL
    report = store.gc()
    assert (report.scratch_folders, report.freed_bytes) == (1, 1000)
    assert not list(store.path.glob("scratch/*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space left"), DiskError), (KeyboardInterrupt(), KeyboardInterrupt)],
    ids=["full disk", "ctrl-c"],
)
def test_an_error_at_any_step_leaves_the_same_object_usable(seeded, fault, raised):
    def fail():
        raise fault

    for step in itertools.count():
        key, before = f"new-{step}", keys(Store.open(seeded.path))
        with pytest.MonkeyPatch.context() as patch:
            at_step(step, fail, patch.setattr)
            try:
                seeded.put([scan(key)])
                break
            except raised:
                pass
        assert keys(Store.open(seeded.path)) in (before, [*before, key])
        assert not list(seeded.path.glob("tmp/*"))
    assert step > 6
    assert key in seeded
    assert seeded.verify() == []
    assert_intact(seeded)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0, 3000, 30_000, 300_000])
def test_a_disk_that_fills_during_a_write_gives_an_error_and_no_crash(seeded, tmp_path, limit):
    import resource

    large = [scan(f"large-{i}", kind=f"kind-{i % 2}", size=5000) for i in range(8)]
    seeded.put(large)
    staged = seeded.write([scan("staged")])

    def child():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
        store = Store.open(seeded.path)
        actions = [lambda: store.put(large, remove=["a"]), lambda: store.pack(tmp_path / "pack.h5")]
        if limit <= 3000:
            actions += [lambda: store.commit(staged), store.gc]
        for action in actions:
            with pytest.raises(DiskError, match="Free some disk space"):
                action()

    assert exit_code(start(child)) == 0
    assert Store.open(seeded.path).entries() == seeded.entries()
    assert seeded.verify() == []
    assert [path.name for path in tmp_path.iterdir()] == ["cohort.morpho"]
    seeded.commit(staged)
    assert "staged" in seeded


def test_each_file_is_flushed_before_its_rename_and_its_folder_after(seeded, monkeypatch):
    """What a power cut needs, and no killed process can show."""
    fsync, replace = os.fsync, os.replace
    flushed, unflushed_folders, renamed = set(), set(), []

    def flush(descriptor):
        flushed.add(os.fstat(descriptor).st_ino)
        unflushed_folders.discard(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    def rename(source, target):
        assert source.stat().st_ino in flushed
        assert not unflushed_folders
        replace(source, target)
        unflushed_folders.add(target.parent.stat().st_ino)
        renamed.append(target.relative_to(seeded.path).parts[0])

    monkeypatch.setattr(os, "fsync", flush)
    monkeypatch.setattr(os, "replace", rename)
    seeded.put([scan("d"), scan("e")])
    assert renamed == ["records", "pages", "commits", "catalog.h5"]
    assert not unflushed_folders
