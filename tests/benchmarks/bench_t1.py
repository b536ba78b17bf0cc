"""`morpho.reconstruct` on real heads: against FreeSurfer, against itself, in a study, and its cost.

Set MORPHO_T1_OUT to a folder to keep the surfaces and their pictures, and to use them again.
"""

import importlib.util
import json
import os
import tempfile
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.spatial import KDTree

import morpho
from morpho.mesh.distance import distance_to_mesh, minimum_distance
from morpho.t1.volume import Volume
from morpho.volume.fraction import tissue_fraction
from tests.benchmarks.harness import Unavailable, real_data
from tests.t1.heads import disturbed


def gifti(folder, subject, side, *endings):
    stem = f"{folder}/sub-{subject}/anat/sub-{subject}_hemi-{side}"
    return [nibabel.load(f"{stem}_{ending}.gii").agg_data() for ending in endings]


def hemisphere(out, subject, side):
    names = ("white.surf", "pial.surf", "desc-cortex_mask.label")
    (white, faces), (pial, _), cortex = gifti(out, subject, side, *names)
    return white.astype(float), pial.astype(float), faces, cortex > 0


def labels(path):
    image = nibabel.load(path)
    return Volume(np.asarray(image.dataobj).astype(int), image.affine)


def against_freesurfer(data, out):
    morpho.reconstruct(data / "aomic/t1", out, subjects=["0001"])
    aparc = labels(data / "aomic/freesurfer/sub-0001/mri/aparc+aseg.mgz")
    for side, first in (("L", 1001), ("R", 2001)):
        white, pial, faces, cortex = hemisphere(out, "0001", side)
        theirs = gifti(data / "aomic/fmriprep", "0001", side, "smoothwm.surf", "pial.surf")
        (inner, triangles), (outer, _) = ((v.astype(float), f) for v, f in theirs)
        path = data / f"aomic/freesurfer/sub-0001/surf/{side.lower()}h.thickness"
        reference = nibabel.freesurfer.read_morph_data(path).astype(float)
        region = aparc.nearest((inner + outer) / 2)
        named = (region >= first) & (region < first + 35)
        twin = KDTree(inner).query(white[cortex])[1]
        thickness = minimum_distance(white, pial, faces)[cortex]
        ours = pd.Series(thickness).groupby(region[twin]).mean()
        by_region = pd.Series(reference[named]).groupby(region[named]).mean()
        gaps = (ours - by_region).dropna()
        print(
            f"sub-0001 {side}: white {distance_to_mesh(white[cortex], inner, triangles).mean():.2f}"
            f" and pial {distance_to_mesh(pial[cortex], outer, triangles).mean():.2f} mm from "
            f"FreeSurfer's (at most 0.45); thickness {thickness.mean():.2f} against "
            f"{reference[named].mean():.2f} mm (within 0.15); r {ours.corr(by_region):.3f} over "
            f"{len(by_region)} regions (at least 0.9), and "
            f"{np.corrcoef(thickness, reference[twin])[0, 1]:.2f} over vertices; "
            f"worst, label {gaps.abs().idxmax()} by {gaps[gaps.abs().idxmax()]:+.2f} mm"
        )


def overlap(data, out):
    morpho.reconstruct(data / "aomic/t1", out, subjects=["0002"])
    aparc = labels(data / "aomic/t1/sub-0002_aparc+aseg.mgz")
    ours = tissue_fraction(aparc.grid, [hemisphere(out, "0002", side) for side in "LR"]) > 0.5
    theirs = aparc.data >= 1000
    dice = 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum())
    print(f"sub-0002: cortex has a Dice of {dice:.3f} with FreeSurfer's (at least 0.87)")


def against_itself(data, out):
    original, copy = data / "aomic/t1/sub-0001_T1w.mgz", out.parent / "turned/sub-turned_T1w.nii.gz"
    if not copy.exists():
        copy.parent.mkdir(parents=True, exist_ok=True)
        disturbed(nibabel.load(original)).to_filename(copy)
    first, second = (morpho.reconstruct(path, out).iloc[0] for path in (original, copy))
    changes = [second[f"thickness_{s}"] - first[f"thickness_{s}"] for s in ("left", "right")]
    print(f"Turned, shaded and noisy: thickness changes by {np.round(changes, 3)} mm (within 0.05)")


def twelve_people(data, out):
    scans = morpho.reconstruct(data / "ixi/t1", out)
    table = scans.merge(
        pd.read_csv(out / "participants.tsv", sep="\t"),
        left_on="subject",
        right_on="participant_id",
    )
    table["thickness"] = (table["thickness_left"] + table["thickness_right"]) / 2
    print(table.select_dtypes("number").agg(["min", "median", "max"]).T.round(3).to_string())
    for formula in ("age", "age + site"):
        fit = smf.ols(f"thickness ~ {formula}", table).fit()
        interval = fit.conf_int().loc["age"].round(4).tolist()
        print(f"thickness ~ {formula}: {fit.params['age']:.4f} mm a year, 95 % interval {interval}")


def slivers(data):
    ((white, faces),) = gifti(data / "aomic/slivers", "0001", "R", "white.surf")
    sphere = morpho.Surface(white, faces).register(hemisphere="right").sphere
    print(
        f"A mesh with slivers is registered with {(np.linalg.det(sphere[faces]) <= 0).sum()} folds"
    )


def cost(folder):
    records = sorted(folder.glob("*/sub-*/anat/*_reconstruction.json"))
    costs = pd.DataFrame(json.loads(path.read_bytes())["Cost"] for path in records)
    minutes = costs["CPUSeconds"] / 60
    print(
        f"{len(costs)} heads: median {minutes.median():.1f} CPU minutes (at most 8), longest "
        f"{minutes.max():.1f} (at most 12), {costs['PeakBytes'].max() / 1e9:.2f} GB (at most 3)"
    )


def run():
    data = real_data()
    if not all(map(importlib.util.find_spec, ("SimpleITK", "cat_surf"))):
        raise Unavailable("install the t1 extra")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("MORPHO_T1_OUT", scratch))
        for check in (against_freesurfer, overlap, against_itself):
            check(data, folder / "aomic")
        twelve_people(data, folder / "ixi")
        cost(folder)
    slivers(data)
