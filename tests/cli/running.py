"""Commands run in this process, and the data of the store that most tests use."""

import csv
import io
import json
import shlex
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass

import numpy as np
import pandas as pd

from morpho.cli import main
from morpho.mesh.icosphere import icosphere

IDS = [f"{number:03}" for number in range(7, 19)]
POINTS = icosphere(1)[0]
VALUES = np.random.default_rng(3).normal(10, 1, (len(IDS), len(POINTS)))
VALUES[1::2, 5] += 9  # in group b
TABLE = pd.DataFrame(
    {
        "subject": IDS,
        "group": ["a", "b"] * 6,
        "age": [31.5, 44, 28, 61, 39, 52, 47, 35, 58, 26, 41, 49],
        "note": ["[red]x", "=1+1", ":smile:", *["plain"] * 9],
    }
)
QUESTION = '--formula group --contrast "group: b - a" --name s'


@dataclass
class Ran:
    code: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def json(self):
        return json.loads(self.out)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run(line, code=0, terminal=False):
    """Run a command line in this process, and require its exit code."""
    out, err = (Terminal() if terminal else io.StringIO() for _ in range(2))
    with redirect_stdout(out), redirect_stderr(err):
        ran = Ran(main(shlex.split(line)), out.getvalue(), err.getvalue())
    assert ran.code == code, ran.out + ran.err
    return ran


def refused(line):
    """The one message of a command that must fail."""
    ran = run(line, 2)
    assert ran.out == ""
    assert ran.err.startswith("Error: ")
    assert ran.err.count("\n") == 1
    return ran.err
