"""What the benchmarks share: timing a peer and morpho in turn, and printing rows."""

import os
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path


class Unavailable(Exception):
    """The benchmark's data or peer is not on this machine."""


def real_data():
    folder = os.environ.get("MORPHO_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        raise Unavailable("set MORPHO_TEST_DATA to the folder of real test data")
    return Path(folder).resolve()


@dataclass
class Timing:
    value: object
    first: float  # seconds of the first call, which includes any compilation
    seconds: float  # median of the later calls
    peak_mb: float  # the process's peak resident memory during the calls


def peak_mb():
    """Peak resident memory since `reset_peak` (Linux), or NaN where the system does not say."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float("nan")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def reset_peak():
    if (marks := Path("/proc/self/clear_refs")).exists():
        marks.write_text("5")


def timed(function, repeats=3):
    """Call once to warm up, then `repeats` times. With 0 repeats, the one call is the timing."""
    reset_peak()
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
    return Timing(value, times[0], statistics.median(times[1:] or times), peak_mb())


def in_new_process(function, *arguments):
    """So that the peak memory is this work's alone, and nothing is left over from other work."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def report_ratio(work, peer_name, ours, peer, target, agreement, scale=1.0):
    """Print one comparison. `scale` multiplies the peer's time where it ran on a share only."""
    ratio = peer.seconds * scale / ours.seconds
    verdict = (
        "" if target is None else f" (target {target}x: {'met' if ratio >= target else 'MISSED'})"
    )
    print(
        f"{work}\n"
        f"  morpho {ours.seconds:.3f} s (first call {ours.first:.2f} s), {ours.peak_mb:.0f} MB\n"
        f"  {peer_name} {peer.seconds * scale:.3f} s, {peer.peak_mb:.0f} MB\n"
        f"  ratio {ratio:.1f}x{verdict}; {agreement}",
        flush=True,
    )
    return ratio
