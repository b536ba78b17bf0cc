"""What all commands share: help, errors, warnings, interruption and start-up."""

import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import morpho
from morpho.cli.app import MODULES
from morpho.cli.options import Inference, Series, derived_name
from morpho.errors import command, command_line, option
from tests.cli.running import QUESTION, refused, run

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_each_command_and_flag_is_in_the_manual(name, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    manual, text = (ROOT / "docs/cli.md").read_text("utf-8"), run(f"{name} --help").out
    assert text.startswith(f"Usage: morpho {name}")
    assert f"  {name} " in run("--help").out
    assert f"morpho {name}" in manual
    flag = r"--[a-z][a-z-]*"
    assert set(re.findall(flag, text)) <= set(re.findall(flag, manual))


def test_version():
    assert run("--version").out == f"morpho {morpho.__version__}\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("qeury s.morpho", "Did you mean 'query'?"),
        ("query s.morpho --max-q 1", "--max-q"),
        ("query s.morpho --max-p low", "low"),
        ("query s.morpho --max-p 5", "--max-p is 5.0"),
        ("query s.morpho --study t", "no study 't'"),
        ("info absent", "does not exist"),
        ("test s.morpho y --formula group", "--contrast"),
        ("test s.morpho y --formula grup --contrast group", "Did you mean 'group'?"),
        ("test s.morpho y --formula group --contrast 'group: b - c'", "no level 'c'"),
        (f"test s.morpho thicknes {QUESTION}", "Did you mean 'thickness'?"),
        ("correlate s.morpho y agee", "Did you mean 'age'?"),
        (f"test s.morpho y {QUESTION} --scales 0", "no option 'scales'"),
        (f"test s.morpho y {QUESTION} --memory 4", "--memory is '4'"),
        (f"test s.morpho y {QUESTION} --workers 0", "--workers is 0"),
        (f"test s.morpho y {QUESTION} --scheduler ''", "--scheduler is empty"),
        ("show s.morpho zz", "'morpho query' lists the ids"),
    ],
)
def test_a_mistake_is_one_message(store, line, expected):
    assert expected in refused(line)


@pytest.mark.parametrize(
    ("remedy", "python", "flags"),
    [
        (lambda: option("text", ["a]b", "c"]), "text=['a]b', 'c']", "--text 'a]b' 'c'"),
        (lambda: option("id_column", ...), "id_column=", "--id-column"),
        (lambda: option("whole_blocks", True), "whole_blocks=True", "--whole-blocks"),
        (lambda: command("set_time", "column"), "cohort.set_time(column)", "'morpho set-time'"),
    ],
)
def test_remedies_are_spelt_for_the_interface_in_use(remedy, python, flags):
    with command_line():
        assert remedy() == flags
    assert remedy() == python


def test_users_words_are_not_taken_for_remedies(store):
    assert "'replace=True'" in refused("query s.morpho --study replace=True")


def test_a_warning_is_one_line_and_is_given_once(store, monkeypatch):
    def worried(cohort):
        for _ in range(3):
            warnings.warn("Look at [b]this[/b].", morpho.MorphoWarning, stacklevel=1)
        return []

    monkeypatch.setattr(morpho.Cohort, "maps", property(worried))
    assert run("info s.morpho").err == "Warning: Look at [b]this[/b].\n"


@pytest.mark.slow
def test_start_up_loads_only_what_is_needed(store):
    script = """if True:
        import json, sys
        from morpho.cli import main
        loaded = []
        for line in (["--help"], ["compare", "--help"], ["query", "s.morpho", "--peaks"]):
            assert main(line) == 0
            loaded.append(sorted({name.partition(".")[0] for name in sys.modules}))
        json.dump(loaded, sys.stderr)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    overview, one_command, query = map(set, json.loads(done.stderr))
    slow = {"numba", "matplotlib", "nilearn", "statsmodels", "ducc0", "distributed"}
    heavy = slow | {"numpy", "scipy", "pandas", "h5py", "nibabel", "formulaic"}
    assert not overview & (heavy | {"rich", "cyclopts"})
    assert not one_command & heavy
    assert "h5py" in query
    assert not query & slow


def test_new_copies_a_script_and_overwrites_nothing():
    assert "longitudinal" in run("new").out
    copy = Path("recommended.py")
    assert copy.read_bytes() == (ROOT / "studies/recommended.py").read_bytes()
    copy.write_text("mine")
    assert "exists" in refused("new")
    assert copy.read_text() == "mine"
    run("new spin-test second")
    assert Path("second.py").read_bytes() == (ROOT / "studies/spin_test.py").read_bytes()
    assert "in place of the module morpho" in refused("new spin_test morpho.py")
    assert "Did you mean 'longitudinal'?" in refused("new longitudnal")


def test_equal_variances_keep_the_name_that_the_first_release_derived():
    chosen = (
        Inference(permutations=500, variance="equal").settings() | Series(sphere=["5"]).settings()
    )
    assert derived_name("group + age", "group: patient - control", None, chosen) == "group-214ac9"
