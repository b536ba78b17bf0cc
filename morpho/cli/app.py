"""The list of commands, and what they share: parsing, errors, warnings and exit codes.

The overview is printed from the list alone, and a command's module is imported only when it runs.
"""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

import morpho
from morpho.cli.output import complain, warnings_once
from morpho.cli.values import widths_joined
from morpho.errors import InputError, MorphoError, command_line

REFUSED, INTERRUPTED, PIPE_CLOSED = 2, 130, 141

# By heading: the command, the module that defines it, and what it does.
COMMANDS = {
    "Start": [
        ("demo", "demo", "Run the whole analysis on simulated brains"),
        ("new", "new", "Copy a study script to edit"),
    ],
    "Bring data in": [
        ("reconstruct", "reconstruct", "Make cortical surfaces from T1 images"),
        ("add", "add", "Add the output of FreeSurfer or another surface pipeline"),
        ("table", "add", "Add a table of covariates, or print the cohort's"),
        ("add-maps", "add", "Add per-vertex maps or volumes that were made elsewhere"),
    ],
    "Analyse": [
        ("compare", "analyse", "Compare VBM with cortical thickness, and correlate them"),
        ("test", "analyse", "Test a contrast at every point of one measure"),
        ("correlate", "analyse", "Correlate a measure with a score or another measure"),
        ("regions", "analyse", "Print each scan's mean of a measure in an atlas's regions"),
        ("plan", "battery", "Store a battery of tests from a TOML file, with the date"),
        ("run", "battery", "Run a battery, and correct over all its tests"),
        ("rerun", "rerun", "Repeat stored studies and batteries on today's cohort"),
        ("replicate", "across", "Repeat a study on another cohort, on a freeze, or with a change"),
    ],
    "Look": [
        ("info", "info", "Describe a store: its subjects, visits and studies"),
        ("query", "query", "List stored results or their peaks"),
        ("show", "query", "Print one stored result"),
        ("diff", "across", "Print what changed from one result to another"),
        ("effects", "across", "Print one place's effect in every result"),
        ("quality", "info", "Print each scan's quality figures and flags"),
        ("history", "info", "Print every change that was made to the cohort"),
        ("report", "export", "Write a study as one HTML file"),
        ("export", "export", "Write maps, tables or meshes for other programs"),
    ],
    "Keep the cohort": [
        ("freeze", "freeze", "Name the cohort as it is, or list the freezes"),
        ("correct", "edit", "Correct a subject's covariates"),
        ("exclude", "edit", "Leave a scan or a subject out of every study"),
        ("include", "edit", "Undo an exclusion"),
        ("regroup", "edit", "Move scans under the right subject and visit"),
        ("withdraw", "edit", "Delete a subject's data for good"),
        ("readmit", "edit", "Allow a withdrawn subject to be added again"),
        ("set-time", "edit", "Choose the column that gives years since baseline"),
    ],
    "Keep the store": [
        ("verify", "store", "Check every record against its hash"),
        ("gc", "store", "Reclaim the space of cached maps and leftovers"),
        ("pack", "store", "Write the store as one HDF5 file to share"),
        ("unpack", "store", "Make a writable store from a packed file"),
    ],
}
MODULES = {name: module for group in COMMANDS.values() for name, module, _ in group}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    tokens = list(sys.argv[1:] if arguments is None else arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=None if chosen else "utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings(), command_line():
            warnings_once()
            code = _run(tokens)
        sys.stdout.flush()
        return code
    except MorphoError as error:
        complain("Error", str(error))
    except KeyboardInterrupt:
        complain("Interrupted", "finished work is kept. Run the same command again to go on.")
        return INTERRUPTED
    except BrokenPipeError:  # as after `| head`; Python would complain again as it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        complain("Error", f"{where}{error.strerror or error}.")
    except MemoryError:
        complain("Error", "out of memory. Finished work is kept; lower --memory or --workers.")
    return REFUSED


def overview() -> str:
    lines = [
        "Usage: morpho COMMAND [ARGUMENTS]",
        "",
        "Cortical morphometry with weighted Fourier series: thickness, VBM and shape.",
    ]
    for heading, group in COMMANDS.items():
        lines += ["", f"{heading}:", *(f"  {name:<13}{what}" for name, _, what in group)]
    ending = "'morpho COMMAND --help' describes one command; --version prints the version."
    return "\n".join([*lines, "", ending, ""])


def _run(tokens: list[str]) -> int:
    if tokens[:1] == ["help"]:
        tokens = [*tokens[1:2], "--help"]
    if not tokens or tokens[0] in ("--help", "-h"):
        sys.stdout.write(overview())
    elif tokens[0] == "--version":
        sys.stdout.write(f"morpho {morpho.__version__}\n")
    elif tokens[0] in MODULES:
        return _dispatch(tokens[0], tokens)
    else:
        from difflib import get_close_matches

        hint = "".join(f" Did you mean {n!r}?" for n in get_close_matches(tokens[0], MODULES, 1))
        raise InputError(f"There is no command {tokens[0]!r}.{hint} 'morpho --help' lists them.")
    return 0


def _dispatch(name: str, tokens: list[str]) -> int:
    from cyclopts import App, CycloptsError, Parameter

    app = App(
        "morpho",
        help_format="markdown",
        version_flags=[],
        default_parameter=Parameter(negative=(), json_list=False),
    )
    module = import_module(f"morpho.cli.commands.{MODULES[name]}")
    app.command(getattr(module, name.replace("-", "_")), name=name)
    try:
        command, bound, _ = app.parse_args(
            widths_joined(tokens), print_error=False, exit_on_error=False
        )
    except CycloptsError as error:
        raise InputError(f"{error} See 'morpho {name} --help'.") from None
    return command(*bound.args, **bound.kwargs) or 0
