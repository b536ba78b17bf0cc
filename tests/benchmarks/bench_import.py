"""Reading, fitting and storing a FreeSurfer scan, as a multiple of reading it with nibabel."""

import tempfile
from pathlib import Path

from nibabel import freesurfer

import morpho
from morpho.harmonics import fit
from tests.benchmarks.harness import real_data, timed


def read(subject):
    files = [f"{side}.{name}" for side in ("lh", "rh") for name in ("white", "pial", "sphere.reg")]
    return [freesurfer.read_geometry(subject / "surf" / name) for name in files]


def add(subjects):
    fit._grams.clear()  # every real scan has a mesh of its own
    with tempfile.TemporaryDirectory() as folder:
        return morpho.Cohort.open(Path(folder) / "one.morpho", create=True).add(subjects)


def run():
    subjects = real_data() / "aomic/freesurfer"
    ours, peer = timed(lambda: add(subjects)), timed(lambda: read(subjects / "sub-0001"), repeats=9)
    assert ours.value.added == ["sub-0001"]
    print(
        "One scan, both hemispheres: hash, read, check, fit to degree 120, mesh thickness, commit\n"
        f"  morpho {ours.seconds:.2f} s (first call {ours.first:.2f} s), {ours.peak_mb:.0f} MB\n"
        f"  nibabel, reading its six surfaces from the page cache, {peer.seconds:.4f} s\n"
        f"  {ours.seconds / peer.seconds:.0f} times as long"
    )
