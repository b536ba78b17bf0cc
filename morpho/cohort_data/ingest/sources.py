"""A scan's source files: whether they have changed, and what they hold."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

from morpho.cohort_data.ingest.fit import Incoming, Meshes
from morpho.errors import InputError
from morpho.io.pipelines.loading import load_scan
from morpho.io.pipelines.records import ScanFiles
from morpho.mesh.validation import naming
from morpho.schema.keys import digest
from morpho.schema.ledger import label
from morpho.surface import Surface


def stamp_of(files: ScanFiles) -> str:
    """Changes when a file does, and costs no reading."""
    try:
        stats = {role: Path(path).stat() for role, path in files.files.items()}
    except OSError:
        return "unreadable"
    return digest({role: (s.st_size, s.st_mtime_ns, s.st_ctime_ns) for role, s in stats.items()})


def file_hash(path: Path) -> str:
    try:
        with open(path, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Restore it.") from error


def file_hashes(files: ScanFiles) -> dict[str, str]:
    return {role: file_hash(path) for role, path in files.files.items()}


def read_scan(files: ScanFiles, hashes: dict[str, str], stamp: str) -> Incoming:
    data = load_scan(files)
    parts = {}
    for part, arrays in data.parts.items():
        try:
            with naming(f"{label(files.subject, files.visit)}, {part}"):
                white = Surface(arrays.white, arrays.faces, arrays.sphere)
            surfaces = (
                {"surface": white}
                if arrays.lone
                else {"white": white, "pial": white._with_vertices(arrays.pial)}
            )
        except InputError as error:
            sphere = files.files.get(f"{part}/sphere")
            blamed = [sphere] if sphere and "sphere" in str(error) else files.surfaces(part)
            names = dict.fromkeys(path.name for path in blamed)
            raise InputError(f"{', '.join(names)}: {error}") from error
        parts[part] = Meshes(surfaces, arrays.cortex)
    if stamp_of(files) != stamp and file_hashes(files) != hashes:
        raise InputError("its files changed while they were read. Add it when they are finished.")
    provenance: dict[str, Any] = {
        "files": {
            role: {"path": str(Path(path).absolute()), "sha256": hashes[role]}
            for role, path in files.files.items()
        },
        "layout": files.layout,
        "notes": list(files.notes),
        "simulated": _is_simulated(files),
    }
    return Incoming(
        files.subject,
        files.visit,
        parts,
        digest(hashes),
        data.affine,
        files.common_space,
        files.template,
        tuple(files.aliases),
        stamp,
        provenance,
    )


def _is_simulated(files: ScanFiles) -> bool:
    """The simulator signs each surface that it writes, so the mark survives copying."""
    with open(files.surfaces(files.parts[0])[0], "rb") as stream:
        return stream.read(64)[3:].startswith(b"simulated by morpho")
