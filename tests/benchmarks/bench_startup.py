"""Start-up: `import morpho` and `morpho --help` against `import numpy, h5py`, in new processes."""

import statistics
import subprocess
import sys
import time

PAIRS = 15
TARGET = 1.5
PEER = ["-c", "import numpy, h5py"]
OURS = {
    "import morpho": (["-c", "import morpho"], TARGET),
    "morpho --help": (["-m", "morpho", "--help"], TARGET),
    "morpho compare --help": (["-m", "morpho", "compare", "--help"], None),
}


def seconds(arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def run(pairs=PAIRS):
    print(f"Start-up as a multiple of `{PEER[1]}`: the median of {pairs} pairs")
    for name, (arguments, target) in OURS.items():
        # The first pair fills the file cache and compiles the bytecode.
        times = [(seconds(arguments), seconds(PEER)) for _ in range(1 + pairs)][1:]
        ratio = statistics.median(ours / peer for ours, peer in times)
        ours, peer = (statistics.median(each) for each in zip(*times, strict=True))
        verdict = (
            f" (at most {target}x: {'met' if ratio <= target else 'MISSED'})" if target else ""
        )
        print(f"  {name}: {ours:.3f} s against {peer:.3f} s, {ratio:.2f}x{verdict}", flush=True)
