"""Run one scan in a process of its own, so that a crash in native code loses only that scan."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from morpho.t1 import layout

_MODULE = "morpho.t1.pipeline"
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def run_scan(
    source: Path, out: Path, name: str, grid: float, stopped: Callable[[], bool] = bool
) -> str:
    """Reconstruct an image and put its folder in place. Returns why that failed, or ""."""
    partial = out / layout.PARTIAL
    partial.mkdir(exist_ok=True)
    work = Path(tempfile.mkdtemp(prefix=f"{name}.", dir=partial))
    staged, log = work / "anat", work / "log.txt"
    try:
        staged.mkdir()
        code = _run([str(source), str(staged), name, repr(grid)], log, stopped)
        if (refusal := staged / layout.REFUSAL).exists():
            return refusal.read_text("utf-8")
        if code or not layout.finished_record(staged, name):
            return f"{source}: {_death(code, log)}"
        layout.publish(staged, layout.anat_folder(out, name))
        for stale in partial.glob(f"{name}.*"):  # of runs that were killed
            shutil.rmtree(stale, ignore_errors=True)
        return ""
    except OSError as error:
        return f"{source}: its files could not be written ({error})."
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _run(arguments: list[str], log: Path, stopped: Callable[[], bool]) -> int:
    environment = os.environ | dict.fromkeys(_THREAD_LIMITS, "1")
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    command = [sys.executable, "-P", "-m", _MODULE, *arguments]
    # The process ends when its input closes, as it does if this one is killed.
    with (
        open(log, "wb") as stream,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=stream, stderr=stream, env=environment
        ) as process,
    ):
        while not stopped():
            with suppress(subprocess.TimeoutExpired):
                return process.wait(0.2)
        process.kill()
        return process.wait()


def _death(code: int, log: Path) -> str:
    if code == -getattr(signal, "SIGKILL", 9):
        return "its process was killed, most likely for want of memory. Run fewer at a time."
    how = f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit code {code}"
    last = "".join(log.read_text("utf-8", "replace").strip().splitlines()[-1:])
    said = f": {last:.300}" if last else ""
    return f"its process ended early ({how}){said}. Look at the image, which may be unusual."
