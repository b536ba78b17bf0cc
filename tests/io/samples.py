"""One tiny file of each format, as bytes, written by nibabel or from the format's description."""

import io
import struct

import nibabel as nib
import numpy as np

from morpho.mesh.icosphere import icosphere
from tests.io.folders import mni_object

POINTS, FACES = icosphere(0)[0] * [30, 70, 45] + [3, -20, 11], icosphere(0)[1]
VALUES = np.arange(12) / 4 - 1


def _gifti(encoding):
    arrays = [(np.float32(POINTS), "pointset"), (FACES, "triangle")]
    darrays = [nib.gifti.GiftiDataArray(*array, encoding=encoding) for array in arrays]
    return nib.GiftiImage(darrays=darrays).to_bytes()


def _vtk(binary, modern):
    def block(values, dtype):
        text = " ".join(map(str, np.ravel(values))).encode()
        return (np.asarray(values, dtype).tobytes() if binary else text) + b"\n"

    head = f"# vtk DataFile Version {5.1 if modern else 3.0}\n\n{'BINARY' if binary else 'ASCII'}\n"
    data = head.encode() + b"DATASET POLYDATA\nPOINTS 12 double\n" + block(POINTS, ">f8")
    if modern:
        data += b"METADATA\nINFORMATION 1\nNAME L2_NORM_RANGE LOCATION vtkDataArray\nDATA 2 0 1\n\n"
        data += b"POLYGONS 21 60\nOFFSETS vtktypeint64\n" + block(3 * np.arange(21), ">i8")
        data += b"CONNECTIVITY vtktypeint64\n" + block(FACES, ">i8")
    else:
        data += b"POLYGONS 20 80\n" + block(np.c_[np.full(20, 3), FACES], ">i4")
    return data + b"POINT_DATA 12\n"


def _written(write, *arguments):
    write(stream := io.BytesIO(), *arguments)
    return stream.getvalue()


def _rows(array):
    return "".join("{} {} {} 0\n".format(*row) for row in array)


SURFACES = {
    "freesurfer": b"\xff\xff\xfecreated by a test\n\n"
    + struct.pack(">ii", 12, 20)
    + POINTS.astype(">f4").tobytes()
    + FACES.astype(">i4").tobytes(),
    "freesurfer ascii": f"#!ascii version of lh.x\n12 20\n{_rows(POINTS)}{_rows(FACES)}".encode(),
    "gifti": _gifti("B64GZ"),
    "gifti base64": _gifti("B64BIN"),
    "gifti ascii": _gifti("ASCII"),
    **{f"mni {flag}": mni_object(POINTS, FACES, flag).encode() for flag in range(3)},
    "vtk ascii": _vtk(False, False),
    "vtk binary": _vtk(True, False),
    "vtk 5.1 ascii": _vtk(False, True),
    "vtk 5.1 binary": _vtk(True, True),
}
MAPS = {
    "curv": _written(nib.freesurfer.write_morph_data, VALUES),
    "mgh": nib.MGHImage(np.float32(VALUES)[:, None, None], np.eye(4)).to_bytes(),
    "mgh folded": nib.MGHImage(
        np.float32(VALUES).reshape(4, 1, 3, order="F"), np.eye(4)
    ).to_bytes(),
    "gifti": nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.float32(VALUES))]).to_bytes(),
    "npy": _written(np.save, VALUES),
    "text": "".join(f"{value}\r\n" for value in VALUES).encode(),
    "freesurfer ascii": "".join(f"{i:03d} 1 2 3 {v}\n" for i, v in enumerate(VALUES)).encode(),
}


def write_cifti(path, values, names=None):
    """A dense file of values by part, without those that are NaN, and with a voxel between them.

    With `names` by key it is a label file.
    """
    axes, rows = [], []
    for part, each in values.items():
        (kept,) = np.nonzero(~np.isnan(each))
        axes += [nib.cifti2.BrainModelAxis.from_surface(kept, len(each), f"cortex_{part}")]
        axes += [
            nib.cifti2.BrainModelAxis.from_mask(np.ones((1, 1, 1)), f"thalamus_{part}", np.eye(4))
        ]
        rows += [*np.take(each, kept), 0]
    maps = nib.cifti2.ScalarAxis(["map"])
    if names:
        maps = nib.cifti2.LabelAxis(
            ["map"], {key: (name, (1, 0, 0, 1)) for key, name in names.items()}
        )
    nib.save(nib.Cifti2Image(np.float32([rows]), (maps, sum(axes[1:], axes[0]))), path)
    return path
