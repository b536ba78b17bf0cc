"""The command that makes surfaces from T1 images."""

from __future__ import annotations

from contextlib import nullcontext
from pathlib import Path

import morpho
from morpho.cli.cluster import connected
from morpho.cli.options import Flag, Several
from morpho.cli.output import say, suggest
from morpho.cli.tables import draw, without_blanks
from morpho.errors import counted

SOME_FAILED = 1


def reconstruct(
    source: Path,
    /,
    *,
    out: Path,
    subjects: Several = None,
    grid: float = 1.0,
    replace: Flag = False,
    workers: int | None = None,
    memory: str | None = None,
    scheduler: str | None = None,
) -> int:
    """Make cortical surfaces from T1-weighted images, for `morpho add`. Needs the t1 extra.

    Finished scans are skipped. A bad scan is reported and left out, and the exit code is 1.

    Parameters
    ----------
    source
        A NIfTI or MGH image, a BIDS folder, or a folder of images. Heads may be skull-stripped.
    out
        The folder for the surfaces, with a picture of each scan.
    subjects
        Only these subjects.
    grid
        The size of the working voxels, from 0.7 to 1.5 mm. Use one for a whole cohort.
    replace
        Make again the finished scans whose image or settings have changed.
    workers
        Scans to run at once. By default, one for each core.
    memory
        Such as 8GB; half of the machine's by default. A scan needs 1.5GB.
    scheduler
        Address of a Dask scheduler whose workers see both folders at the same paths.
    """
    with nullcontext() if scheduler is None else connected(scheduler) as client:
        scans = morpho.reconstruct(
            source,
            out,
            subjects=subjects or None,
            grid=grid,
            replace=replace,
            workers=workers,
            memory=memory,
            executor=client,
            progress=True,
        )
    done = scans[scans["status"] != "failed"]
    shown = done[["subject", "visit", "status", "thickness_left", "thickness_right", "problems"]]
    headers = {f"thickness_{side}": f"{side} thickness, mm" for side in ("left", "right")}
    draw(without_blanks(shown), headers=headers, decimals=2)
    say(f"\n{out} has the surfaces of {counted(len(done), 'scan')}. Look at each one's picture:")
    say(f"  {done['picture'].iloc[0]}" + " and so on" * (len(done) > 1))
    say("Then add them to a store:")
    suggest("add", "study.morpho", out)
    return SOME_FAILED if len(done) < len(scans) else 0
