"""Commands that look after the store itself."""

from __future__ import annotations

from pathlib import Path

import morpho
from morpho.cli.options import Flag, Store
from morpho.cli.output import file_size, say, working
from morpho.errors import InputError, counted, listing
from morpho.runtime.paths import as_path

DAMAGED = 1


def verify(store: Store, /, *, rebuild: Flag = False, accept_loss: Flag = False) -> int:
    """Check every record against its hash. The exit code is 1 if any is damaged, if a withdrawal
    is unfinished, or if a sync client has left conflicted copies.

    Parameters
    ----------
    rebuild
        First restore a lost or damaged catalog from the records.
    accept_loss
        With --rebuild: go on without what cannot be read, and say what that is.
    """
    if accept_loss and not rebuild:
        raise InputError("--accept-loss goes with --rebuild; give both.")
    if rebuild:
        with working("Rebuilding the catalog"):
            cohort = morpho.Cohort.rebuild(store, accept_loss=accept_loss)
        say(f"The catalog was rebuilt: {counted(len(cohort.table), 'scan')}.")
    else:
        cohort = morpho.Cohort.open(store)
    with working("Checking records"):
        damages = cohort.verify()
    if damages.empty:
        say(f"{store} is intact: every record matches its hash.")
        return 0
    from morpho.cohort_data.maintenance import COPY, WITHDRAWAL

    undamaged = damages["kind"].isin([COPY, WITHDRAWAL])
    for file, problem in damages.loc[undamaged, ["file", "problem"]].itertuples(index=False):
        say(f"{file}: {problem}")
    if (damages := damages[~undamaged]).empty:
        say("Every record matches its hash.")
        return DAMAGED
    for file, rows in damages.groupby("file", sort=False, dropna=False):
        say(f"Damaged: {file}")
        say(f"  Records: {listing(rows['kind'] + ' ' + rows['record'])}")
        say(f"  Cause: {listing(rows['problem'].unique(), 3)}")
        if results := dict.fromkeys(key for keys in rows["results"] for key in keys):
            say(f"  Results that depend on them: {listing(results, len(results))}")
    say(f"{store} has {counted(len(damages), 'damaged record')}; the rest can still be read.")
    say("Restore the named files from a backup.")
    return DAMAGED


def gc(store: Store, /) -> None:
    """Delete cached maps and leftovers, and merge small records. Scans and results stay, and
    other processes may keep working."""
    with working("Reclaiming space"):
        done = morpho.Cohort.open(store).gc()
    say(
        f"Freed {file_size(max(done['freed_bytes'], 0))}: dropped "
        f"{counted(done['dropped'], 'cached item')}, merged {counted(done['compacted'], 'record')} "
        f"and deleted {counted(done['deleted_files'], 'file')}."
    )
    if done["kept_staged"]:
        say(
            f"Kept {counted(done['kept_staged'], 'recent file')} that a running job may still need."
        )


def pack(store: Store, file: Path | None = None, /) -> None:
    """Write the whole store as one HDF5 file, which every command can read in its place.

    The file holds each subject's surfaces and covariates: share it as you would those.

    Parameters
    ----------
    file
        By default, the store's name with .h5 added, in the current folder. Nothing is overwritten.
    """
    cohort = morpho.Cohort.open(store)
    file = as_path(file or f"{cohort.path.name}.h5")
    if file.is_file():
        raise InputError(f"{file} exists, and was left as it is. Delete it, or name another file.")
    with working("Packing"):
        written = cohort.pack(file)
    say(f"Wrote {written} ({file_size(written.stat().st_size)}).")


def unpack(store: Store, folder: Path, /) -> None:
    """Make a writable store from a packed file, with its history, freezes and results.

    Parameters
    ----------
    folder
        The new store. Nothing is overwritten.
    """
    with working("Unpacking"):
        cohort = morpho.Cohort.open(store).unpack(folder)
    say(f"Wrote {cohort.path}, with {counted(len(cohort.table), 'scan')}.")
