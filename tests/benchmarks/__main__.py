"""Run benchmarks, each in a process of its own: python -m tests.benchmarks [NAME ...]"""

import importlib
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.harness import Unavailable

NAMES = sorted(path.stem[len("bench_") :] for path in Path(__file__).parent.glob("bench_*.py"))


def main(names):
    if unknown := set(names) - set(NAMES):
        return f"unknown: {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}"
    if len(names) != 1:
        runs = [subprocess.run([sys.executable, "-m", __package__, name]) for name in names]
        return max(run.returncode != 0 for run in runs)
    print(f"== {names[0]}", flush=True)
    try:
        importlib.import_module(f"{__package__}.bench_{names[0]}").run()
    except Unavailable as reason:
        print(f"skipped: {reason}")
    return 0


sys.exit(main(sys.argv[1:] or NAMES))
