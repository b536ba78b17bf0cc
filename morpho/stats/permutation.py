"""Null distributions of the largest evidence in a map, and the p-values that they give."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from morpho.arrays import Floats, Ints
from morpho.runtime.progress import track
from morpho.runtime.resources import memory, workers
from morpho.runtime.threads import thread_map
from morpho.stats.domain import Domain
from morpho.stats.models.base import Resampler
from morpho.stats.relabelling import BATCH
from morpho.stats.streaming import Stream, columns
from morpho.stats.tails import toward

Chunk = tuple[slice | Ints, Any]  # tested points, and what the resampler prepared for them


def permutation_p(evidence: Floats, null: Floats) -> Floats:
    """The share of relabellings, with the observed one, whose maximum reaches the evidence."""
    ordered = np.sort(null) * (1 + 1e-9)  # equal sums may have been added in another order
    reached = len(null) - np.searchsorted(ordered, evidence)
    return np.where(np.isnan(evidence), np.nan, (1 + reached) / (1 + len(null)))


class PermutationTest:
    """One scale's data under a resampler. Points where `stat` is NaN take no part."""

    def __init__(self, resampler: Resampler, stream: Stream, stat: Floats, tail: str) -> None:
        self._resampler, self._stream, self._stat, self._tail = (resampler, stream, stat, tail)
        self._batches = range(resampler.relabellings.n_batches)
        self._observed = np.full(len(stat), np.nan)

    def peaks(self) -> tuple[Floats, Floats]:
        """Each point's height in the tail's direction, and each relabelling's largest."""
        null = np.zeros(self._resampler.relabellings.count)
        runs = self._runs()
        total = len(self._stream.blocks) * len(runs)
        for run, maxima in track(self._peak_runs(runs), "Permuting", total):
            part = null[run.start * BATCH : run.stop * BATCH]
            np.maximum(part, maxima, out=part)
        return toward(self._observed, self._tail), null

    def _runs(self) -> list[range]:
        """Batches that share a pass over the data: with few scans, one is too little work."""
        batches = self._batches
        step = max(1, min(256 // self._stream.n_scans, len(batches) // (4 * workers())))
        return [batches[first : first + step] for first in batches[::step]]

    def _peak_runs(self, runs: list[range]) -> Iterator[tuple[range, Floats]]:
        for block in self._stream.blocks:
            maxima = thread_map(partial(self._maxima, self._read(block)), runs)
            yield from zip(runs, maxima, strict=True)

    def _maxima(self, chunks: list[Chunk], run: range) -> Floats:
        draws, largest = self._resampler.draw_together(run), np.zeros(1)
        for _, prepared in chunks:
            maxima = [self._resampler.maxima(prepared, drawn, self._tail) for drawn in draws]
            largest = np.maximum(largest, np.concatenate(maxima))
        return largest

    def maps(
        self, enhance: Callable[[Floats], Floats], largest: Callable[[Floats], float]
    ) -> tuple[Floats, Floats]:
        """`enhance` of the observed height map, and `largest` of each relabelling's."""
        count = self._resampler.relabellings.count
        batches = self._held(largest) if len(self._stream.blocks) == 1 else self._reread(largest)
        null = np.zeros(count)
        for batch, maxima in enumerate(track(batches, "Permuting", len(self._batches))):
            null[batch * BATCH : (batch + 1) * BATCH] = maxima
        untested = np.isnan(self._observed)
        return np.where(untested, np.nan, enhance(np.where(untested, 0, self._observed))), null

    def _held(self, largest: Callable[[Floats], float]) -> Iterator[list[float]]:
        """With all data in memory, each thread makes a batch of maps and reduces it."""
        chunks = self._read(self._stream.blocks[0])

        def run(batch: int) -> list[float]:
            maps = self._blank(batch)
            self._fill(chunks, (batch, maps))
            return [largest(heights) for heights in maps]

        at_once = self._batches_in_memory()
        step = len(self._batches) if at_once >= workers() else at_once
        for first in range(0, len(self._batches), step):
            yield from thread_map(run, self._batches[first : first + step])

    def _reread(self, largest: Callable[[Floats], float]) -> Iterator[list[float]]:
        """Otherwise as many maps as fit are made in each pass over the data."""
        step = self._batches_in_memory()
        for first in range(0, len(self._batches), step):
            held = {batch: self._blank(batch) for batch in self._batches[first : first + step]}
            for block in self._stream.blocks:
                list(thread_map(partial(self._fill, self._read(block)), held.items()))
            yield from thread_map(lambda maps: [largest(each) for each in maps], held.values())
            held.clear()

    def _batches_in_memory(self) -> int:
        return max(1, memory() // (3 * 4 * BATCH * len(self._stat)))

    def _blank(self, batch: int) -> Floats:
        rows = min(BATCH, self._resampler.relabellings.count - batch * BATCH)
        return np.zeros((rows, len(self._stat)), np.float32)

    def _fill(self, chunks: list[Chunk], target: tuple[int, Floats]) -> None:
        batch, maps = target
        drawn = self._resampler.draw(batch)
        for points, prepared in chunks:
            maps[:, points] = self._resampler.heights(prepared, drawn)

    def _read(self, block: slice) -> list[Chunk]:
        """Prepare a block's chunks, and note their observed heights."""

        def prepare(span: slice, raw: list[np.ndarray]) -> Chunk | None:
            tested = ~np.isnan(self._stat[span])
            if not tested.any():
                return None
            points = span if tested.all() else span.start + np.flatnonzero(tested)
            prepared = self._resampler.prepare([columns(values, tested) for values in raw])
            self._observed[points] = self._resampler.observed(prepared, self._stat[points])
            return points, prepared

        return [chunk for chunk in self._stream.map(block, prepare) if chunk is not None]


# The evidence at each point of a map of heights, and its largest value: for `PermutationTest.maps`.
Enhancers = tuple[Callable[[Floats], Floats], Callable[[Floats], float]]


def threshold_free(domain: Domain, tail: str, threshold: float) -> Enhancers:
    from morpho.stats.tfce import tfce

    enhance = partial(tfce, domain=domain, tail=tail)
    return enhance, lambda heights: float(enhance(heights).max())


def cluster_extent(domain: Domain, tail: str, threshold: float, mass: bool = False) -> Enhancers:
    from morpho.stats.clusters import cluster_evidence

    options = (domain, tail, threshold, mass)

    def spread(heights: Floats) -> Floats:
        points, evidence = cluster_evidence(heights, *options)
        return np.bincount(points, evidence, len(heights)).astype(np.float64)

    return spread, lambda heights: float(cluster_evidence(heights, *options)[1].max(initial=0))


cluster_mass = partial(cluster_extent, mass=True)
