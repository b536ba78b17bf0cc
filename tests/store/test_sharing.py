"""Stores on other file systems, in a group's hands, and in a synced folder."""

import errno
import os
import shutil
import stat
import tempfile
import threading
from pathlib import Path

import pytest

from morpho_store import DiskError, Item, Store
from tests.store.support import assert_intact, exit_code, keys, needs_fork, scan, start, traces

pytestmark = needs_fork


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_is_read_but_not_written(store, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    store.put([scan("a")])
    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr("morpho_store.commits.LOCK_SECONDS", 1)
    with pytest.raises(DiskError, match="has no locks"):
        store.put([scan("b")])
    assert keys(Store.open(store.path)) == ["a"]
    assert len(list(store.path.glob("records/*/*"))) == 1


def test_no_one_commits_inside_an_exclusive_block(store):
    other = threading.Thread(target=Store.open(store.path).put, args=([scan("theirs")],))
    with store.exclusive():
        other.start()
        store.put([scan("a")])
        other.join(0.2)
        store.put([scan("b")])
    other.join()
    assert keys(Store.open(store.path)) == ["a", "b", "theirs"]


def test_a_revised_item_keeps_its_place_through_a_rebuild(store):
    store.put([scan("a"), scan("b")])
    before = store.entry("a")
    store.revise([Item("a", "scan", {"note": "new"}), scan("absent")])
    (store.path / "catalog.h5").unlink()
    first, second = Store.rebuild(store.path).entries()
    assert (first.meta, first.sequence, first.time) == ({"note": "new"}, 0, before.time)
    assert second.key == "b"


def use_fully(path, name):
    store = Store.open(path)
    store.put([scan(f"{name}-{i}", owner=name * (i == 0)) for i in range(9)])
    with store.scratch() as folder:
        (folder / "matrix").touch()
    store.purge(owner=name)
    store.gc()


@pytest.mark.usefixtures("small_pages")
@pytest.mark.parametrize("mode", [0o770, 0o700])
def test_what_is_written_is_as_open_to_the_group_as_the_store_is(tmp_path, mode):
    def member():
        os.umask(0o077)
        Store.open(tmp_path / "s", create=True)
        use_fully(tmp_path / "s", "one")

    (tmp_path / "s").mkdir()
    (tmp_path / "s").chmod(mode)
    assert exit_code(start(member)) == 0
    for path in (tmp_path / "s").rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) == mode & (0o777 if path.is_dir() else 0o666)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid(), reason="needs to change its user")
def test_members_of_a_group_take_turns():
    def member(user):
        os.setgroups([61000])
        os.setgid(user)
        os.setuid(user)
        os.umask(0o027)
        Store.open(folder, create=True)
        use_fully(folder, f"user{user}")

    with tempfile.TemporaryDirectory() as name:
        use_fully(Store.open(Path(name, "first"), create=True).path, "imports")
        os.chmod(name, 0o755)
        (folder := Path(name, "shared")).mkdir()
        os.chown(folder, 61001, 61000)
        folder.chmod(0o770)
        assert [exit_code(start(member, user)) for user in (61001, 61002, 61001)] == [0, 0, 0]
        assert len(keys(Store.open(folder))) == 16


COPIES = [
    "{folder}/{stem} (Ann's conflicted copy 2026-03-01).h5",  # Dropbox and Nextcloud
    "{folder}/{stem}-LAPTOP.h5",  # OneDrive
    "{folder}/{stem} 2.h5",  # iCloud
    "{folder}/{stem}.sync-conflict-20260301-101500-ABCDEFG.h5",
    ".stversions/{folder}/{stem}~20260301-101500.h5",
    "{folder}/.{stem}.h5.Xy12ab",  # rsync
]


@pytest.mark.slow
@pytest.mark.usefixtures("small_pages")
@pytest.mark.parametrize("pattern", COPIES)
def test_a_purge_deletes_a_sync_clients_copies_and_nothing_of_the_users(store, pattern):
    store.put([scan("a"), scan("secret", "Withdrawn"), scan("b"), scan("c")])
    originals = [store.path / "catalog.h5", *store.path.glob("pages/*")]
    for path in [*originals, *store.path.glob("records/*/*")]:
        copy = pattern.format(folder=path.parent.relative_to(store.path), stem=path.stem)
        (store.path / copy).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, store.path / copy)
    Store.open(store.path / "pilot", create=True).put([scan("x")])
    for name in ("catalog of scans.h5", "notes.txt", ".DS_Store"):
        (store.path / name).write_text("mine")
    assert {stray.role for stray in store.strays()} == {"catalog", "data", "other"}

    store.purge(owner="Withdrawn")
    assert traces(store.path, "secret", "Withdrawn") == []
    assert [stray.name for stray in store.strays()] == ["catalog of scans.h5", "notes.txt", "pilot"]
    assert_intact(store)
    assert_intact(Store.open(store.path / "pilot"))


def test_a_copy_that_is_all_that_is_left_of_a_record_takes_its_place(store):
    store.put([scan("a"), scan("secret", "Withdrawn")])
    record = store.path / store.entry("a").file
    record.rename(record.with_stem(f"{record.stem} (1)"))
    store.purge(owner="Withdrawn")
    assert traces(store.path, "secret", "Withdrawn") == []
    assert keys(store) == ["a"]
    assert_intact(store)
