"""Reconstruct many scans: which are still to do, how many run at once, and how each ended."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext, suppress
from importlib.util import find_spec
from itertools import chain
from numbers import Real
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

from morpho.errors import InputError, MorphoError, MorphoWarning, listing, option
from morpho.io.writers import write_bytes, write_csv
from morpho.runtime.paths import as_path
from morpho.runtime.progress import show_progress, track
from morpho.runtime.resources import Resources, using
from morpho.runtime.resources import workers as allowed_workers
from morpho.t1 import layout
from morpho.t1.process import run_scan
from morpho.t1.sources import find_images, find_tables

if TYPE_CHECKING:
    import pandas as pd

_MODULES = {"SimpleITK": "SimpleITK", "cat_surf": "cat-surf"}
_FINEST, _COARSEST = 0.7, 1.5  # mm
_BYTES_PER_SCAN = 1.5e9  # on the 1 mm grid


def reconstruct(
    source: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    subjects: Sequence[str] | None = None,
    grid: float = 1.0,
    replace: bool = False,
    workers: int | None = None,
    memory: int | str | None = None,
    executor: Any = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Make cortical surfaces from T1-weighted images, as BIDS derivatives for `Cohort.add`.

    Needs the ``t1`` extra. Finished scans are skipped. A scan that fails is warned of and left
    out; if all fail, that is an error. Look at each scan's picture before you use its surfaces.

    Parameters
    ----------
    source
        A NIfTI or MGH image, a BIDS folder, or a folder of images. Heads may be skull-stripped.
    out
        The folder for the surfaces. A BIDS folder's tables are copied into it.
    subjects
        Only these, with or without ``sub-``.
    grid
        The size of the voxels on which the surfaces are found, from 0.7 to 1.5 mm. Thickness
        depends on it, so use one for a whole cohort.
    replace
        Make again the finished scans whose image or settings have changed.
    workers
        Scans to run at once. By default, one for each core.
    memory
        For all of them, such as "8GB". By default, half of the machine's. A scan needs 1.5 GB.
    executor
        A ``dask.distributed`` client, whose workers see both folders at the same paths.
    progress
        Draw a progress bar.

    Returns
    -------
    DataFrame
        A row for each scan: `subject`, `visit`, `status` ("made", "kept" or "failed"), `problems`
        (why it failed, or what to check), `picture`, and its quality numbers, such as
        `thickness_left` in mm.

    Examples
    --------
    >>> scans = morpho.reconstruct("bids", "surfaces")
    >>> morpho.Cohort.open("study.morpho", create=True).add("surfaces")
    """
    limits = Resources.parse(workers, memory, executor)
    if not isinstance(grid, Real) or not _FINEST <= grid <= _COARSEST:
        raise InputError(f"{option('grid')} is {grid!r}; give {_FINEST} to {_COARSEST} mm.")
    source, out, grid = as_path(source), as_path(out), float(grid)
    images = find_images(source, [subjects] if isinstance(subjects, str) else subjects)
    refused, to_do = _plan(images, out, grid, replace)
    if to_do and executor is None:
        _require_extra()
    at_once = _scans_at_once(limits, grid) if to_do and executor is None else 1
    layout.claim_folder(out)
    _copy_tables(source, out, set())  # so that a run can be added while it is under way

    with show_progress() if progress else nullcontext():
        if executor is None:
            endings = _run_here(to_do, out.absolute(), grid, at_once)
        else:
            endings = _run_on_cluster(to_do, out.absolute(), grid, executor)
        failures = {}
        for name, why in chain(refused.items(), track(endings, "Reconstructing", len(to_do))):
            if why:
                failures[name] = why
                if len(images) > 1:  # at once, as the others may take hours
                    warnings.warn(f"{name} is left out. {why}", MorphoWarning, stacklevel=2)
    with suppress(OSError):  # it is not empty while another run uses it
        (out / layout.PARTIAL).rmdir()
    if len(failures) == len(images):
        first = next(iter(failures.values()))
        raise InputError(f"All {len(images)} scans failed. " * (len(images) > 1) + first)

    _copy_tables(source, out, {name.split("_")[0] for name in images if name not in failures})
    _write_overview(out)
    scans = _table(out, list(images), failures)
    scans.insert(
        2,
        "status",
        ["failed" if name in failures else "made" if name in to_do else "kept" for name in images],
    )
    flagged = [name for name, why in zip(images, scans["problems"], strict=True) if why]
    if doubtful := [name for name in flagged if name not in failures]:
        warnings.warn(
            f"Look at the pictures of {listing(doubtful)}: their surfaces may be wrong. "
            "quality.csv says why.",
            MorphoWarning,
            stacklevel=2,
        )
    return scans


def _require_extra() -> None:
    if absent := [package for module, package in _MODULES.items() if not find_spec(module)]:
        raise MorphoError(
            f"Reconstruction needs {' and '.join(absent)}, from morpho's t1 extra. In morpho's "
            f'folder, run: pip install ".[t1]"  (or anywhere: pip install {" ".join(absent)})'
        )


def _plan(
    images: Mapping[str, Path], out: Path, grid: float, replace: bool
) -> tuple[dict[str, str], dict[str, Path]]:
    """Why some scans cannot be made, and the images of those that are to be."""
    failures, to_do = {}, {}
    for name, path in images.items():
        if not path.is_file():
            failures[name] = f"{path} is a link to nothing. Fetch it, as with 'datalad get'."
            continue
        if record := layout.finished_record(layout.anat_folder(out, name), name):
            if record["Source"]["SHA256"] != layout.digest(path):
                change = f"from another image ({record['Source']['Name']} as it was then)"
            elif record["Settings"] != layout.settings(grid):
                change = f"with other settings ({record['Settings']})"
            else:
                continue
            if not replace:
                failures[name] = (
                    f"{path}: {out} has {name} already, made {change}. It stays; to make it "
                    f"again, use {option('replace', True)}."
                )
                continue
        to_do[name] = path.absolute()
    return failures, to_do


def _scans_at_once(limits: Resources, grid: float) -> int:
    each = _BYTES_PER_SCAN / min(grid, 1) ** 3
    if limits.memory is not None and limits.memory < each:
        raise InputError(
            f"{option('memory')} allows {limits.memory / 1e9:.2g} GB, and one scan needs "
            f"{each / 1e9:.2g} GB. Allow at least that."
        )
    known = hasattr(os, "sysconf")
    half = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2 if known else 4e9
    with using(limits):
        return max(min(allowed_workers(), int((limits.memory or half) // each)), 1)


def _run_here(
    images: Mapping[str, Path], out: Path, grid: float, at_once: int
) -> Iterator[tuple[str, str]]:
    stop = Event()
    with ThreadPoolExecutor(at_once) as pool:
        try:
            names = {
                pool.submit(run_scan, path, out, name, grid, stop.is_set): name
                for name, path in images.items()
            }
            for future in as_completed(names):
                yield names[future], future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            stop.set()


def _run_on_cluster(
    images: Mapping[str, Path], out: Path, grid: float, client: Any
) -> Iterator[tuple[str, str]]:
    from distributed import as_completed as as_finished

    names = {
        client.submit(_on_worker, path, out, name, grid, pure=False): name
        for name, path in images.items()
    }
    try:
        for future in as_finished(names):
            yield names[future], future.result()
    finally:
        client.cancel(list(names))


def _on_worker(source: Path, out: Path, name: str, grid: float) -> str:
    _require_extra()
    if not out.is_dir():
        raise InputError(f"A Dask worker does not see {out}. Use a folder that all machines share.")
    return run_scan(source, out, name, grid)


def _copy_tables(source: Path, out: Path, subjects: set[str]) -> None:
    """A copy that has been edited since its original was stays as it is."""
    for place, path in find_tables(source, sorted(subjects)).items():
        if not (out / place).exists() or (out / place).stat().st_mtime < path.stat().st_mtime:
            write_bytes(out / place, path.read_bytes())


def _table(out: Path, names: Sequence[str], failures: Mapping[str, str]) -> pd.DataFrame:
    import pandas as pd

    rows = []
    for name in names:
        subject, _, visit = name.partition("_")
        row = {"subject": subject, "visit": visit, "problems": failures.get(name), "picture": ""}
        folder = layout.anat_folder(out, name)
        if name not in failures and (record := layout.finished_record(folder, name)):
            row["problems"] = "; ".join(record["Flags"])
            row["picture"] = str(folder / layout.file_name(name, "picture"))
            row |= {"intracranial_volume": record["IntracranialVolume"]} | record["Quality"]
        rows.append(row)
    return pd.DataFrame(rows)


def _write_overview(out: Path) -> None:
    """One table of all finished scans, whichever run made them."""
    folders = sorted([*out.glob("sub-*/anat"), *out.glob("sub-*/ses-*/anat")])
    table = _table(out, ["_".join(each.relative_to(out).parts[:-1]) for each in folders], {})
    write_csv(table[table["picture"] != ""].drop(columns="picture"), out / "quality.csv")
