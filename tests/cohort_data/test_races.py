"""Two writers that disagree end as they would one after the other, and are told the same."""

import itertools
import os
import pickle
import random
import shutil
import time
from contextlib import contextmanager

import numpy as np
import pytest

import morpho
from morpho.cohort_data.freezes import freeze
from morpho_store import Store, commits
from tests.cohort_data.support import files_holding, scan, table
from tests.store.support import exit_code, needs_fork, start

pytestmark = [pytest.mark.filterwarnings("ignore::morpho.MorphoWarning"), pytest.mark.slow]


def add(subject, visit=None, mm=2.5, options=None, **covariates):
    scans = [scan(subject, visit, mm, **covariates)]
    return lambda cohort: cohort.add_scans(iter(scans), max_degree=2, **options or {})


def maps(subject, value, name="m", level=0):
    values = value + np.linspace(0, 1, 2 + 10 * 4**level) ** value
    return lambda cohort: cohort.add_maps(name, {subject: {"left": values}}, sphere=level)


def rows(columns, *cells):
    return lambda cohort: cohort.add_table(table(columns, *cells))


def folder(name):
    return lambda cohort: cohort.add(cohort.path.parent / name, max_degree=2)


def call(method, *arguments, **options):
    def operation(cohort):
        getattr(cohort, method)(*arguments, **options)

    return operation


REPLACE, LEAVES = {"replace": True}, call("withdraw", "sub-01")
PAIRS = {
    "one ID, two scans": (add("new", mm=2), add("new", mm=3)),
    "one scan twice": (add("new", age=5), add("new", age=6)),
    "two replacements": (add("sub-01", None, 2, REPLACE), add("sub-01", None, 3, REPLACE)),
    "an addition and a replacement": (add("new", mm=2), add("new", None, 3, REPLACE)),
    "two spellings": (add("sub-09", "1"), add("09", "2")),
    "two spellings of a visit": (add("new", "ses-1", 2), add("new", "01", 3)),
    "two templates": (add("p", None, 2, {"template": "A"}), add("q", None, 2, {"template": "B"})),
    "two folders": (folder("site1"), folder("site2")),
    "a folder and a withdrawal": (folder("site1"), call("withdraw", "sub-001")),
    "a scan's number and a table's text": (add("new", iq=9), rows("subject iq", ("sub-02", "hi"))),
    "two spellings of a level": (rows("subject arm", ("01", "Drug")), add("new", arm="drug")),
    "two tables": (rows("subject iq", ("01", 9)), rows("subject iq", ("02", "high"))),
    "a row and its scan": (rows("subject iq", ("09", 9)), add("sub-09")),
    "a table and a correction": (rows("subject age", ("01", 7)), call("correct", "01", {"age": 8})),
    "a scan and a withdrawal": (add("sub-01", "later", note="secret"), LEAVES),
    "a map and a withdrawal": (maps("sub-01", 1), LEAVES),
    "a row and a withdrawal": (rows("subject visit note", ("1", "later", "secret")), LEAVES),
    "an exclusion and a withdrawal": (call("exclude", "sub-01", reason="secret"), LEAVES),
    "one ID, two maps": (maps("sub-01", 1), maps("sub-01", 2)),
    "two spheres": (maps("sub-01", 1), maps("sub-02", 1, level=1)),
    "a map and its scan": (maps("09", 1), add("sub-09")),
    "two readmissions": (call("readmit", "gone"), call("readmit", "gone")),
    "a regrouping and a scan": (call("regroup", {"sub-01": ("p", "1")}), add("p", "1", 3)),
    "a summary and a column": (
        call("add_summaries", ["total_area"]),
        rows("subject total_area", ("sub-02", 5)),
    ),
    "a freeze and a scan": (lambda c: freeze(c._archive, "paper", "", ()) and None, add("new")),
}


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    """Makes copies of a store with two scans, a waiting row and someone who has withdrawn."""
    home, numbers = tmp_path_factory.mktemp("races"), itertools.count()
    for seed in (1, 2):
        simulation = morpho.Simulation({"control": 1}, resolution=2, parts=["left"], seed=seed)
        simulation.write_freesurfer(home / f"site{seed}")
    cohort = morpho.Cohort.open(home / "start", create=True, workers=1)
    cohort.add_scans([scan(name, age=20.0) for name in ("sub-01", "sub-02", "gone")], max_degree=2)
    cohort.add_table(table("subject age", ("sub-001", 30.0), ("001", 31.0), ("sub-01", 20.0)))
    cohort.withdraw("gone")
    cohort.gc()
    return lambda: shutil.copytree(cohort.path, home / str(next(numbers)))


def told(operation, path):
    try:
        report = operation(morpho.Cohort.open(path, workers=1))
    except morpho.MorphoError as error:
        return str(error).replace(str(path), "")
    kinds = ("added", "replaced", "unchanged", "changed", "failed", "skipped")
    return report and [sorted(getattr(report, kind)) for kind in kinds]


def state(path):
    cohort = morpho.Cohort.open(path)
    ledger, history = cohort._archive.ledger(), cohort.history()
    data = {
        row.id: (row.scan and row.scan.digest, {n: each.digest for n, each in row.maps.items()})
        for row in ledger.rows.values()
    }
    return (
        data,
        cohort.table.sort_index(axis=1).to_csv(),
        cohort.excluded.to_csv(),
        ledger.withdrawn,
        sorted(action for action in history["action"] if action != "set"),
        "sub-01" in ledger.withdrawn and len(files_holding(path, b"secret")),
    )


def in_turn(fresh, pair):
    """The two endings that are right."""
    endings = []
    for order in ((0, 1), (1, 0)):
        path = fresh()
        said = {who: told(pair[who], path) for who in order}
        endings.append((said, state(path)))
    return endings


def overtaken(path, pair, slow, step, monkeypatch):
    """The ending if the other runs whole before a step of the slow one; None past its last step.

    The steps are those at which a writer that holds no lock writes a record or asks for the lock.
    """
    said, steps, locked, write = {}, itertools.count(), commits.locked, Store.write

    def interrupt():
        if 1 - slow not in said and next(steps) == step:
            said[1 - slow] = None
            said[1 - slow] = told(pair[1 - slow], path)

    @contextmanager
    def lock_late(root):
        interrupt()
        with locked(root):
            yield

    def write_late(store, items):
        if not store._holds_lock:
            interrupt()
        return write(store, items)

    with monkeypatch.context() as patch:
        patch.setattr(commits, "locked", lock_late)
        patch.setattr(Store, "write", write_late)
        said[slow] = told(pair[slow], path)
    return (said, state(path)) if len(said) == 2 else None


@pytest.mark.parametrize("name", PAIRS)
def test_a_writer_that_is_overtaken_ends_as_in_one_of_the_two_orders(fresh, name, monkeypatch):
    """MORPHO_EVERY_RACE=1 tries every step, rather than a seeded one of the first two."""
    pair, rng = PAIRS[name], random.Random(name)
    right = in_turn(fresh, pair)
    for slow in (0, 1):
        every = os.environ.get("MORPHO_EVERY_RACE")
        for step in itertools.count() if every else (rng.randrange(2), 0):
            ending = overtaken(fresh(), pair, slow, step, monkeypatch)
            assert ending in right or (ending is None and step > 0), (slow, step)
            if bool(ending) != bool(every):
                break


@needs_fork
@pytest.mark.parametrize("seed", range(3))
def test_two_processes_end_as_in_one_of_the_two_orders(fresh, seed):
    def writer(who, delay):
        time.sleep(delay)
        path.with_suffix(f".{who}").write_bytes(pickle.dumps(told(pair[who], path)))

    rng, path = random.Random(seed), fresh()
    pair = PAIRS[rng.choice(list(PAIRS))]
    right = in_turn(fresh, pair)
    writers = [start(writer, who, rng.uniform(0, 0.02)) for who in (0, 1)]
    assert list(map(exit_code, writers)) == [0, 0]
    said = {who: pickle.loads(path.with_suffix(f".{who}").read_bytes()) for who in (0, 1)}
    assert (said, state(path)) in right


def test_imports_of_different_scans_do_not_repeat_each_others_work(fresh, work, monkeypatch):
    overtaken(fresh(), (add("new", "1", iq=1), add("new", "2", iq=2)), 0, 1, monkeypatch)
    assert work["fitted"] == ["new", "new"]


def test_one_import_cannot_mix_two_templates(fresh):
    from morpho.cohort_data.ingest import arrays, fit, scans

    cohort = morpho.Cohort.open(fresh())
    given = [arrays.described_scan(scan(name), "MNI305", name) for name in "AB"]
    with pytest.raises(morpho.InputError, match="B is registered to B, but this cohort is on A"):
        scans.import_given(cohort._archive, given, 2, fit.FitOptions(max_degree=2))
    assert "B" not in cohort
