"""False sizes and endless packing are refused in little memory."""

import base64
import io
import re
import struct
import tracemalloc
import zipfile
import zlib
from functools import cache

import nibabel as nib
import numpy as np
import openpyxl
import pytest

from morpho.errors import InputError
from morpho.io.atlases import read_atlas
from morpho.io.maps import read_vertex_map
from morpho.io.surfaces import read_surface
from morpho.io.tables.read import read_table
from morpho.io.volumes import read_volume
from tests.io.samples import MAPS, SURFACES

HUGE = 2_000_000_000
MIB = 2**20


def endless(start=b"", window=31):
    """A packed stream of `start` and then 2 GiB of zeros."""
    packer = zlib.compressobj(wbits=window)
    head = packer.compress(start) + packer.flush(zlib.Z_FULL_FLUSH)
    return head + (packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH)) * 2048


def nifti(shape):
    data = nib.Nifti1Image(np.zeros((2, 2, 2), np.uint8), np.eye(4)).to_bytes()
    return data[:42] + struct.pack("=3h", *shape) + data[48:]


def gifti_of_zeros(count):
    data = b"<Data>" + base64.b64encode(endless(window=15)) + b"<"
    return re.sub(rb"<Data>[^<]*<", data, MAPS["gifti"]).replace(b'Dim0="12"', b'Dim0="%d"' % count)


@cache
def workbook(honest):
    openpyxl.Workbook().save(stream := io.BytesIO())
    with zipfile.ZipFile(stream, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("xl/sharedStrings.xml", "w") as member:
            for _ in range(100):
                member.write(bytes(MIB))
        if not honest:
            archive.getinfo("xl/sharedStrings.xml").file_size = 100
    return stream.getvalue()


CASES = {
    "freesurfer": (read_surface, lambda: b"\xff\xff\xfe\n\n" + struct.pack(">ii", HUGE, 4)),
    "within the limit": (read_surface, lambda: b"\xff\xff\xfe\n\n" + struct.pack(">ii", 10**7, 4)),
    "ascii": (read_surface, lambda: b"#!ascii\n%d 4\n" % HUGE),
    "mni": (read_surface, lambda: b"P 1 1 1 1 1 %d\n" % HUGE),
    "vtk": (read_surface, lambda: SURFACES["vtk binary"].replace(b"TS 12", b"TS %d" % HUGE)),
    "gifti": (read_surface, lambda: SURFACES["gifti"].replace(b'"12"', b'"%d"' % HUGE)),
    "entities": (read_surface, lambda: b'<!DOCTYPE GIFTI [<!ENTITY a "aa">]><GIFTI>&a;</GIFTI>'),
    "gzip": (read_surface, endless),
    "inner gzip": (read_vertex_map, lambda: gifti_of_zeros(12)),
    "curv": (read_vertex_map, lambda: b"\xff\xff\xff" + struct.pack(">3i", HUGE, 0, 1)),
    "mgh": (read_vertex_map, lambda: struct.pack(">6i", 1, HUGE, 1, 1, 1, 3)),
    "npy": (
        read_vertex_map,
        lambda: MAPS["npy"].replace(b"(12,), }" + b" " * 8, b"(%d,), }" % HUGE),
    ),
    "annot": (read_atlas, lambda: struct.pack(">ii", HUGE, 0)),
    "nifti": (read_volume, lambda: nifti([30000] * 3)),
    "nifti within the limit": (read_volume, lambda: nifti([1000] * 3)),
    "nifti of zeros": (read_volume, lambda: endless(nifti([1000] * 3))),
    "nifti that goes on": (read_volume, lambda: endless(nifti([2] * 3))),
    "mgz that goes on": (read_volume, lambda: endless(MAPS["mgh"])),
    "table": (read_table, lambda: endless(b"id,age\n")),
    "xlsx": (read_table, lambda: workbook(True)),
    "xlsx with a false size": (read_table, lambda: workbook(False)),
}


@pytest.mark.parametrize("case", CASES)
def test_refused_in_little_memory(tmp_path, case):
    read, make = CASES[case]
    (path := tmp_path / "file").write_bytes(make())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"claims|truncated|unpacks|entities|beyond|CRC"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 64 * MIB
    finally:
        tracemalloc.stop()
