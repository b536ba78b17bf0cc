"""Small simulated pipeline folders, written without morpho's own writers.

Each builder returns the truth: ``{(subject, visit): {part: Anatomy}}``, in scanner RAS.
"""

from typing import NamedTuple

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from morpho.mesh.icosphere import icosphere

SIDES = {"left": ("lh", "L"), "right": ("rh", "R")}
TO_STANDARD = np.array(
    [[1.05, 0.02, 0, -1], [-0.02, 1.1, 0.1, -12], [0, -0.1, 0.95, 8], [0, 0, 0, 1]]
)


class Anatomy(NamedTuple):
    white: np.ndarray
    pial: np.ndarray
    faces: np.ndarray
    sphere: np.ndarray
    cortex: np.ndarray


def anatomy(part, seed=0, level=3):
    """A bumpy ellipsoid with about 2.5 mm of cortex, and a medial wall facing the other side."""
    points, faces = icosphere(level)
    rng = np.random.default_rng([seed, part == "right"])
    side = 1 if part == "right" else -1
    bumps = 1 + 0.04 * np.sin(3 * points @ rng.normal(size=3))
    white = points * [30, 70, 45] * bumps[:, None] + [36 * side, -15, 15]
    cortex = side * points[:, 0] > -0.85
    thickness = np.where(cortex, 2.5 + 0.3 * np.sin(2 * points @ rng.normal(size=3)), 0)
    return Anatomy(white, white + thickness[:, None] * points, faces.copy(), 100 * points, cortex)


def _cohort(subjects, visits, level, parts=tuple(SIDES)):
    scans = [(subject, visit) for subject in subjects for visit in visits]
    return {
        scan: {part: anatomy(part, seed, level) for part in parts}
        for seed, scan in enumerate(scans)
    }


def _ready(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def oblique_volume():
    """A tilted, off-centre volume with unequal voxels, for which adding cras is not enough."""
    affine = np.eye(4)
    turn = Rotation.from_euler("xyz", [12, -7, 20], degrees=True).as_matrix()
    affine[:3] = np.c_[turn @ [[-1.0, 0, 0], [0, 0, 1.2], [0, -0.8, 0]], [9, -21, 34]]
    return nib.MGHImage(np.zeros((4, 6, 8), np.uint8), affine)


def write_freesurfer_surface(path, vertices, faces, volume, footer=True, sphere=False):
    header = volume.header
    to_tkr = header.get_vox2ras_tkr() @ np.linalg.inv(header.get_vox2ras())
    info = {
        "head": [2, 0, 20],
        "valid": "1  # volume info valid",
        "filename": "../mri/filled.mgz",
        "volume": volume.shape,
        "voxelsize": header["delta"],
        **dict(zip(("xras", "yras", "zras"), header["Mdc"], strict=True)),
        "cras": header["Pxyz_c"],
    }
    stored = vertices if sphere else nib.affines.apply_affine(to_tkr, vertices)
    nib.freesurfer.write_geometry(
        _ready(path), stored, faces, "simulated", info if footer else None
    )


def write_xfm(path, affine):
    rows = "\n".join(" ".join(f"{value:.8f}" for value in row) for row in affine[:3])
    _ready(path).write_text(
        f"MNI Transform File\n% made up\n\nTransform_Type = Linear;\nLinear_Transform =\n{rows};\n"
    )


def write_label(path, mask):
    rows = "".join(f"{index}  0.000  0.000  0.000 0.0000000000\n" for index in np.flatnonzero(mask))
    _ready(path).write_text(f"#!ascii label  , from subject vox2ras=TkReg\n{mask.sum()}\n{rows}")


def write_gifti(path, vertices, faces, meta=None, encoding="B64GZ", space=0):
    points = nib.gifti.GiftiDataArray(
        np.float32(vertices),
        "pointset",
        meta=meta,
        encoding=encoding,
        coordsys=nib.gifti.GiftiCoordSystem(space, space),
    )
    triangles = nib.gifti.GiftiDataArray(np.int32(faces), "triangle", encoding=encoding)
    nib.save(nib.GiftiImage(darrays=[points, triangles]), _ready(path))


def write_gifti_map(path, values):
    array = nib.gifti.GiftiDataArray(np.float32(values), "shape")
    nib.save(nib.GiftiImage(darrays=[array]), _ready(path))


def mni_object(vertices, faces, colouring=0):
    """The text of an MNI polygon object."""
    rows = "".join(" {:.6f} {:.6f} {:.6f}\n".format(*row) for row in vertices)
    colours = " 1 1 1 1\n" * (1, len(faces), len(vertices))[colouring]
    ends = " ".join(str(3 * (index + 1)) for index in range(len(faces)))
    corners = " ".join(map(str, np.ravel(faces)))
    return (
        f"P 0.3 0.3 0.4 10 1 {len(vertices)}\n{rows}\n{rows}\n {len(faces)}\n {colouring}{colours}"
        f"\n {ends}\n\n {corners}\n"
    )


def _freesurfer_subject(folder, parts, footer=True):
    volume = oblique_volume()
    for part, each in parts.items():
        stem = f"{folder}/surf/{SIDES[part][0]}"
        for kind, vertices in (("white", each.white), ("pial", each.pial)):
            write_freesurfer_surface(
                folder / f"{stem}.{kind}", vertices, each.faces, volume, footer
            )
        sphere = folder / f"{stem}.sphere.reg"
        write_freesurfer_surface(sphere, each.sphere, each.faces, volume, footer, sphere=True)
        thickness = np.linalg.norm(each.pial - each.white, axis=1)
        nib.freesurfer.write_morph_data(f"{stem}.thickness", thickness)
        write_label(folder / "label" / f"{SIDES[part][0]}.cortex.label", each.cortex)
    write_xfm(folder / "mri" / "transforms" / "talairach.xfm", TO_STANDARD)
    nib.save(volume, folder / "mri" / "orig.mgz")


def freesurfer(root, subjects=("sub-01", "sub-02"), level=3, parts=tuple(SIDES), footer=True):
    """A subjects folder in an oblique tkRAS, with an fsaverage beside the subjects."""
    truth = _cohort(subjects, [""], level, parts)
    for (subject, _), each in truth.items():
        _freesurfer_subject(root.absolute() / subject, each, footer)
    (root / "fsaverage" / "surf").mkdir(parents=True, exist_ok=True)
    return truth


def longitudinal_freesurfer(root, subjects=("ann", "bob"), n_visits=2, level=3):
    """Runs named ``ann_1.long.ann`` beside their base and cross-sectional folders.

    ``long.qdec.table.dat`` has their years (0, 1.5, …) and groups.
    """
    root, truth, rows = root.absolute(), {}, ["fsid fsid-base years group"]
    for (subject, number), each in _cohort(subjects, range(n_visits), level).items():
        visit = f"{subject}_{number + 1}"
        truth[subject, visit] = each
        _freesurfer_subject(root / f"{visit}.long.{subject}", each)
        for other in (visit, subject):
            _freesurfer_subject(root / other, {part: anatomy(part, 999, 1) for part in SIDES})
        group = ("control", "patient")[subjects.index(subject) % 2]
        rows.append(f"{visit} {subject} {1.5 * number} {group}")
    (root / "long.qdec.table.dat").write_text("\n".join(rows) + "\n")
    return truth


def bids(root, subjects=("sub-01", "sub-02"), sessions=("",), level=3, old=False):
    """sMRIPrep's derivatives with participants.tsv; `old` uses the names before version 0.12."""
    truth = _cohort(subjects, sessions, level)
    for (subject, session), parts in truth.items():
        prefix = root / subject / session / "anat" / "_".join(filter(None, [subject, session]))
        for part, each in parts.items():
            stem = f"{prefix.name}_hemi-{SIDES[part][1]}"
            surfaces = {
                "smoothwm" if old else "white": each.white,
                "pial": each.pial,
                "midthickness": (each.white + each.pial) / 2,
                "desc-reg_sphere" if old else "space-fsaverage_desc-reg_sphere": each.sphere,
                "space-fsLR_desc-reg_sphere": each.sphere[:, [1, 2, 0]],
            }
            for name, vertices in surfaces.items():
                write_gifti(prefix.with_name(f"{stem}_{name}.surf.gii"), vertices, each.faces)
            write_gifti_map(prefix.with_name(f"{stem}_thickness.shape.gii"), 2.5 * each.cortex)
    rows = [
        f"{name}\t{20 + i}\t{('control', 'patient')[i % 2]}\n" for i, name in enumerate(subjects)
    ]
    (root / "participants.tsv").write_text("participant_id\tage\tgroup\n" + "".join(rows))
    for subject in subjects if any(sessions) else ():
        rows = [f"{name}\t{2020 + i}-03-01T10:00:00\n" for i, name in enumerate(sessions)]
        table = root / subject / f"{subject}_sessions.tsv"
        table.write_text("session_id\tacq_time\n" + "".join(rows))
    return truth


def stale_geometry(centre=(5, -18, 22)):
    """The metadata that mris_convert writes, and that later tools often leave in place."""
    rows = {"X": (-1, 0, 0), "Y": (0, 0, -1), "Z": (0, 1, 0), "C": centre}
    return {
        f"VolGeom{key}_{axis}": str(value)
        for key, row in rows.items()
        for axis, value in zip("RAS", row, strict=True)
    }


def hcp(root, subjects=("100307", "100408"), level=3, variant=""):
    """HCP's folders, with warped copies under MNINonLinear. `variant` may be "_MSMAll"."""
    truth = _cohort(subjects, [""], level)
    for (subject, _), parts in truth.items():
        native, warped = (root / subject / s / "fsaverage_LR32k" for s in ("T1w", "MNINonLinear"))
        for part, each in parts.items():
            stem = f"{subject}.{SIDES[part][1]}"
            for kind, vertices in (("white", each.white), ("pial", each.pial)):
                name = f"{stem}.{kind}{variant}.32k_fs_LR.surf.gii"
                write_gifti(native / name, vertices, each.faces, stale_geometry())
                write_gifti(warped / name, 1.2 * vertices, each.faces)
            write_gifti(warped / f"{stem}.sphere.32k_fs_LR.surf.gii", each.sphere, each.faces)
            write_gifti_map(warped / f"{stem}.atlasroi.32k_fs_LR.shape.gii", each.cortex)
    return truth


def civet(root, subjects=("001", "002"), level=3, combined=False):
    """CIVET's folders: stereotaxic surfaces in a vertex order of their own, the right mirrored.

    `combined` puts both hemispheres in one file. The truth's spheres are in no file.
    """
    truth, mirror = {}, np.array([-1, 1, 1])
    order = np.random.default_rng(0).permutation(len(icosphere(level)[0]))
    for seed, subject in enumerate(subjects):
        parts = {}
        for part in SIDES:
            white, pial, faces, sphere, cortex = anatomy("left", 2 * seed + len(parts), level)
            faces = np.argsort(order)[faces]
            if part == "right":
                white, pial, sphere, faces = (
                    white * mirror,
                    pial * mirror,
                    sphere * mirror,
                    faces[:, ::-1],
                )
            parts[part] = Anatomy(white[order], pial[order], faces, sphere[order], cortex[order])
        truth[subject, ""] = parts
        write_xfm(root / subject / f"transforms/linear/study_{subject}_t1_tal.xfm", TO_STANDARD)
        for index, kind in enumerate(("white", "gray")):
            meshes = {
                f"_{part}_81920": (nib.affines.apply_affine(TO_STANDARD, each[index]), each.faces)
                for part, each in parts.items()
            }
            if combined:
                (left, left_faces), (right, right_faces) = meshes.values()
                meshes = {"": (np.r_[left, right], np.r_[left_faces, right_faces + len(left)])}
            for ending, mesh in meshes.items():
                name = f"surfaces/study_{subject}_{kind}_surface_rsl{ending}.obj"
                _ready(root / subject / name).write_text(mni_object(*mesh))
    return truth


def cat12_report(version="12.8.2", tiv=1500.5):
    """The parts of ``cat_NAME.xml`` that matter. Its help repeats the names of the measures."""
    rows = ";".join(" ".join(map(str, row)) for row in TO_STANDARD)
    return (
        "<S><help><vol_TIV>Total intracranial volume</vol_TIV></help>"
        "<subjectratings><vol_TIV>2.1</vol_TIV></subjectratings>"
        f"<subjectmeasures><vol_TIV>{tiv}</vol_TIV><EC_abs>24</EC_abs></subjectmeasures>"
        f"<software><version_cat>{version}</version_cat><revision_cat>2170</revision_cat></software>"
        f"<SPMpreprocessing><Affine0>[]</Affine0><Affine>[{rows}]</Affine></SPMpreprocessing></S>"
    )


def cat12(root, names=("ann", "bob"), level=3, by_kind=True, surfaces=True, seed=0):
    """CAT12's files for images of these names, in folders by kind or side by side."""
    surf, mri, report = (root / (kind * by_kind) for kind in ("surf", "mri", "report"))
    truth = {}
    for number, name in enumerate(names, seed):
        truth[name, ""] = {part: anatomy(part, number, level) for part in SIDES}
        for part, each in truth[name, ""].items() if surfaces else ():
            side, central = SIDES[part][0], (each.white + each.pial) / 2
            for kind, vertices in (("central", central), ("sphere.reg", each.sphere)):
                write_gifti(
                    surf / f"{side}.{kind}.{name}.gii", vertices, each.faces, None, "B64BIN"
                )
            write_gifti(surf / f"{side}.sphere.{name}.gii", each.sphere[:, ::-1], each.faces)
            thickness = np.linalg.norm(each.pial - each.white, axis=1)
            nib.freesurfer.write_morph_data(surf / f"{side}.thickness.{name}", thickness)
            nib.freesurfer.write_morph_data(surf / f"{side}.pbt.{name}", 1.2 * thickness)
        gray = np.random.default_rng(number).uniform(0.4, 0.6, (5, 6, 7)).astype("f4")
        image = nib.Nifti1Image(gray, np.diag([-1.5, 1.5, 1.5, 1]))
        nib.save(image, _ready(mri / f"mwp1{name}.nii"))
        _ready(report / f"cat_{name}.xml").write_text(cat12_report(tiv=1500.5 + number))
    return truth


def vtk_text(vertices, faces):
    """ASCII polydata, as SPHARM-PDM writes it."""
    points = "".join("{:.6f} {:.6f} {:.6f}\n".format(*row) for row in vertices)
    cells = "".join("3 {} {} {}\n".format(*row) for row in faces)
    return (
        f"# vtk DataFile Version 3.0\nvtk output\nASCII\nDATASET POLYDATA\nPOINTS {len(vertices)} "
        f"float\n{points}\nPOLYGONS {len(faces)} {4 * len(faces)}\n{cells}\n"
    )


def spharm(root, names=("ann_hippo", "bob_hippo"), level=3):
    """SPHARM-PDM's second and third steps. Returns each name's anatomy, of which white is used."""
    truth = {name: anatomy("left", seed, level) for seed, name in enumerate(names)}
    for name, each in truth.items():
        meshes = {
            "SPHARM": each.white,
            "SPHARM_ellalign": each.white - 9,
            "para": each.sphere / 100,
        }
        for kind, vertices in meshes.items():
            path = root / "Step3_ParaToSPHARMMesh" / f"{name}_pp_surf_{kind}.vtk"
            _ready(path).write_text(vtk_text(vertices, each.faces))
        _ready(root / f"Step2_GenParaMesh/{name}_pp_para.vtk").write_text(vtk_text(*icosphere(0)))
    return truth
