"""Items whose content follows from their key, and child processes to kill."""

import itertools
import multiprocessing
import os
import shutil
import signal
import zlib

import numpy as np
import pytest

from morpho_store import Item

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and POSIX signals")


def values(key, size=16):
    return np.random.default_rng(zlib.crc32(key.encode())).normal(size=(size, 3))


def scan(key, owner="", kind="scan", size=16, **more):
    meta = {"note": f"about-{key}"}
    return Item(key, kind, meta, {"left/white": values(key, size)}, owner=owner, **more)


def keys(store):
    return [entry.key for entry in store.entries()]


def assert_intact(store):
    for entry in store.entries():
        assert entry.meta == {"note": f"about-{entry.key}"}
        assert np.array_equal(store.read(entry.key)["left/white"], values(entry.key))


def without_places(entries):
    return [entry._replace(file="", row=0) for entry in entries]


def files_holding(folder, content):
    return [path for path in folder.rglob("*") if path.is_file() and content in path.read_bytes()]


def traces(folder, key, owner):
    """The files that hold anything of the item `scan(key, owner)`."""
    needles = (values(key).tobytes()[:32], key.encode(), owner.encode())
    return [path for needle in needles for path in files_holding(folder, needle)]


def flip(path, position, bit=0):
    with open(path, "r+b") as file:
        file.seek(position)
        byte = file.read(1)[0]
        file.seek(position)
        file.write(bytes([byte ^ (1 << bit)]))


def flip_within(path, content):
    flip(path, path.read_bytes().index(content) + len(content) // 2)


def start(function, *arguments):
    process = multiprocessing.get_context("fork").Process(
        target=function, args=arguments, daemon=True
    )
    process.start()
    return process


def exit_code(process):
    process.join(120)
    if process.is_alive():
        process.kill()
        pytest.fail("a child process hung")
    return process.exitcode


def at_step(step, action, patch=setattr, flushes=True):
    """Run `action` just before the `step`-th call that flushes, renames or deletes a file."""
    calls = iter(range(10**9))

    def guarded(function):
        def call(*arguments, **options):
            if next(calls) == step:
                action()
            return function(*arguments, **options)

        return call

    for name in ("replace", "unlink", *["fsync"] * flushes):
        patch(os, name, guarded(getattr(os, name)))


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def killed_at_each_step(source, action, flushes=False):
    """Copies of `source`, each left by a process that died one step further into `action`.

    A flush changes no file's name, so the longer actions are killed at renames and deletions only.
    """

    def child(path, step):
        at_step(step, die, flushes=flushes)
        action(path)

    for step in itertools.count():
        path = source.with_name(f"step-{step}")
        if source.exists():
            shutil.copytree(source, path)
        code = exit_code(start(child, path, step))
        if code == 0:
            assert step > 3
            return
        assert code == -signal.SIGKILL
        yield path
