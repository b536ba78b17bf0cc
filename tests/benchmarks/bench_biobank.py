"""The thickness study of `bench_scale` on 10,000 simulated scans, within 4 GB."""

from tests.benchmarks.bench_scale import measure


def run():
    measure([10_000], gigabytes=4)
