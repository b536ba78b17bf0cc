"""The command that hands out study scripts."""

from __future__ import annotations

import ast
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from morpho.cli.output import say
from morpho.errors import InputError, unknown

DEFAULT = "recommended"


def templates() -> dict[str, Path]:
    """The scripts by name: from the wheel's data, or from a checkout's ``studies`` folder."""
    here = Path(__file__).resolve().parents[1]
    folder = here / "templates" if (here / "templates").is_dir() else here.parents[1] / "studies"
    files = [file for file in sorted(folder.glob("*.py")) if not file.name.startswith("_")]
    return {file.stem: file for file in sorted(files, key=lambda file: file.stem != DEFAULT)}


Template = Annotated[
    str | None,
    Parameter(help=f"One of {', '.join(templates())}. By default the first."),
]


def new(template: Template = None, file: Path | None = None, /) -> None:
    """Copy a study script to edit. After 'morpho demo', it runs as it is on simulated scans.

    Parameters
    ----------
    file
        The copy's name. By default the template's, in the current folder. Nothing is overwritten.
    """
    known = templates()
    name = (template or DEFAULT).removesuffix(".py").replace("-", "_")
    if name not in known:
        raise InputError(unknown("template", template, known))
    target = _target(name, file)
    try:
        with target.open("xb") as copy:
            copy.write(known[name].read_bytes())
    except FileExistsError:
        raise InputError(
            f"{target} exists, and was left as it is. Name the copy: morpho new {name} my_study.py"
        ) from None
    say(f"Wrote {target}. Edit the settings at its top, and run it with python.")
    if template is None:
        say("\nThere are others, as 'morpho new NAME':")
        _list({other: path for other, path in known.items() if other != name})


def _list(scripts: dict[str, Path]) -> None:
    for name, path in scripts.items():
        docstring = ast.get_docstring(ast.parse(path.read_bytes())) or ""
        say(f"  {name}\n    {next(iter(docstring.splitlines()), '')}")


def _target(name: str, file: Path | None) -> Path:
    if file is None or file.is_dir():
        return (file or Path()) / (f"{name}_study.py" if _is_module(name) else f"{name}.py")
    if file.suffix != ".py":
        file = file.with_name(f"{file.name}.py")
    if not file.exists() and _is_module(file.stem):
        raise InputError(
            f"A script named {file.name} would be imported in place of the module {file.stem}. "
            f"Choose another name, such as {file.stem}_study.py."
        )
    return file


def _is_module(name: str) -> bool:
    """Whether Python would import something of this name, other than from the current folder."""
    if name in sys.stdlib_module_names or name in sys.modules:
        return True
    spec = find_spec(name) if name.isidentifier() else None
    return bool(spec and spec.origin and Path(spec.origin).parent != Path.cwd())
