"""A cohort agrees with a plain in-memory model, whatever is done to it in whatever order."""

import copy
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import morpho
from tests.cohort_data.support import cells, files_holding, scan, study_of, thickness_of

pytestmark = pytest.mark.filterwarnings("ignore::morpho.MorphoWarning")
SUBJECTS = ["../x", "a/b", "007", "Müller", "sub-05", "f"]
subjects, visits = st.sampled_from(SUBJECTS), st.sampled_from(["1", "2"])
thicknesses, picks = st.sampled_from([2.0, 2.5, 3.0]), st.integers(0, 11)


class Keeping(RuleBasedStateMachine):
    """The study is the mean thickness at visit 1, with a score as its covariate."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.cohort = morpho.Cohort.open(self.folder / "store", create=True, workers=1)
        self.scans = {}  # (subject, visit): [thickness, score, excluded]
        self.withdrawn = set()
        self.results = {}  # id: inputs
        self.effects = {}  # id: the map, as first seen
        self.freezes = {}  # name: (scans, the ids of its results, those made on it)
        self.scores = {name: [] for name in SUBJECTS}

    def teardown(self):
        shutil.rmtree(self.folder)

    def new_score(self, subject):
        count = sum(map(len, self.scores.values()))
        self.scores[subject].append(round(count**1.5 + 0.123456, 6))
        return self.scores[subject][-1]

    def pick(self, number):
        return sorted(self.scans)[number % len(self.scans)]

    def inputs(self, scans=None):
        return {
            s: (t, score)
            for (s, v), (t, score, out) in (self.scans if scans is None else scans).items()
            if v == "1" and not out and s not in self.withdrawn
        }

    def stored(self, subject, visit, thickness):
        """No two subjects are alike, so that there is always something to test."""
        return scan(subject, visit, thickness + SUBJECTS.index(subject) ** 3 / 1000)

    @initialize()
    def start(self):
        for subject in SUBJECTS[:5]:
            self.add(subject, "1", 2.0)
        self.rerun()

    @rule(subject=subjects, visit=visits, thickness=thicknesses)
    def add(self, subject, visit, thickness):
        given, old = self.stored(subject, visit, thickness), self.scans.get((subject, visit))
        if not old:
            given.covariates["score"] = self.new_score(subject)
        (outcome,) = self.cohort.add_scans([given]).table.query("outcome != 'flagged'")["outcome"]
        if subject in self.withdrawn:
            assert outcome == "skipped"
        elif old:
            assert outcome == ("unchanged" if old[0] == thickness else "changed")
        else:
            assert outcome == "added"
            self.scans[subject, visit] = [thickness, given.covariates["score"], False]

    @precondition(lambda self: self.scans)
    @rule(number=picks, thickness=thicknesses)
    def replace(self, number, thickness):
        self.cohort.add_scans([self.stored(*self.pick(number), thickness)], replace=True)
        self.scans[self.pick(number)][0] = thickness

    @precondition(lambda self: self.scans)
    @rule(number=picks)
    def correct(self, number):
        subject, visit = self.pick(number)
        score = self.scans[subject, visit][1] = self.new_score(subject)
        self.cohort.correct(subject, {"score": score}, visit=visit)

    @precondition(lambda self: self.scans)
    @rule(number=picks)
    def exclude_or_include(self, number):
        state = self.scans[self.pick(number)]
        state[2] = not state[2]
        (self.cohort.exclude if state[2] else self.cohort.include)(*self.pick(number), reason="qc")

    @precondition(lambda self: len(self.inputs()) > 3)
    @rule(number=picks)
    def withdraw(self, number):
        subject = self.pick(number)[0]
        holding = [n for n, (scans, *_) in self.freezes.items() if subject in dict(scans.keys())]
        assert self.cohort.withdraw(subject) == holding
        self.withdrawn.add(subject)
        self.scans = {each: state for each, state in self.scans.items() if each[0] != subject}
        for score in self.scores[subject]:
            assert not files_holding(self.cohort.path, f":{score}".encode())

    @precondition(lambda self: len(self.inputs()) > 2)
    @rule()
    def rerun(self):
        if self.results:
            (result,) = self.cohort.study("s").rerun()
        else:
            view = self.cohort.select("visit == '1'")
            result = study_of(view, "s", "score", "score", bandwidth=0).test("thickness")
        inputs = self.results.setdefault(result.id, self.inputs())
        assert inputs == self.inputs()
        self.check_slope(result, inputs)

    def check_slope(self, result, inputs):
        self.effects.setdefault(result.id, result.effect["left"])
        sizes = [t + SUBJECTS.index(name) ** 3 / 1000 for name, (t, _) in inputs.items()]
        slope = np.polyfit([score for _, score in inputs.values()], sizes, 1)[0]
        assert np.nanmedian(result.effect["left"]) == pytest.approx(slope, abs=1e-5)

    @precondition(lambda self: self.scans and len(self.freezes) < 2)
    @rule()
    def freeze(self):
        name = f"freeze {len(self.freezes)}"
        self.cohort.freeze(name)
        self.freezes[name] = copy.deepcopy(self.scans), list(self.results), {}

    @precondition(lambda self: self.freezes)
    @rule(number=picks)
    def study_a_freeze(self, number):
        name = list(self.freezes)[number % len(self.freezes)]
        scans, ids, own = self.freezes[name]
        if len(inputs := self.inputs(scans)) > 2:
            (result,) = self.cohort.at(name).study("s").rerun()
            self.check_slope(result, inputs)
            if result.id not in ids:
                ids.append(result.id)
                own[result.id] = inputs

    @rule()
    def gc(self):
        self.cohort.gc()
        assert self.cohort.verify().empty

    @rule()
    def reopen(self):
        self.cohort = morpho.Cohort.open(self.cohort.path, workers=1)
        for (subject, visit), (thickness, _, _) in self.scans.items():
            expected = thickness + SUBJECTS.index(subject) ** 3 / 1000
            assert thickness_of(self.cohort[subject][visit]) == pytest.approx(expected)

    @invariant()
    def the_cohort_agrees(self):
        kept = {(*each, score) for each, (_, score, out) in self.scans.items() if not out}
        assert set(cells(self.cohort, "subject", "visit", "score")) == kept
        assert len(self.cohort.excluded) == len(self.scans) - len(kept)

    @invariant()
    def the_results_agree(self):
        listed = self.cohort.results().query("freeze == ''")
        assert list(listed["id"]) == list(self.results)
        current = [self.results[key] for key in listed["id"][~listed["stale"]]]
        assert current == [self.inputs()] * (self.inputs() in self.results.values())
        for key, inputs in self.results.items():
            scans = self.cohort.result(key).scans.set_index("subject")["score"]
            assert set(scans.index) == inputs.keys()
            known = {
                name: score for name, (_, score) in inputs.items() if name not in self.withdrawn
            }
            assert scans.dropna().to_dict() == known

    @invariant()
    def the_freezes_agree(self):
        for name, (scans, ids, own) in self.freezes.items():
            frozen = self.cohort.at(name)
            stay = {each: state for each, state in scans.items() if each[0] not in self.withdrawn}
            kept = {(*each, score) for each, (_, score, out) in stay.items() if not out}
            assert set(cells(frozen, "subject", "visit", "score")) == kept
            listed, made = frozen.results(), self.results | own
            assert list(listed["id"]) == ids
            current = [key for key in ids if made[key] == self.inputs(scans)]
            assert list(listed["id"][~listed["stale"]]) == current
            for key in ids:
                np.testing.assert_array_equal(frozen.result(key).effect["left"], self.effects[key])


@pytest.mark.slow
def test_a_cohort_agrees_with_its_model():
    limits = settings(
        max_examples=4,
        stateful_step_count=20,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(4)(lambda: Keeping()), settings=limits)


@pytest.mark.slow
def test_the_model_agrees_through_every_kind_of_step():
    """The random walks above need not take each one."""
    machine = Keeping()
    for step, *arguments in [
        (machine.start,),
        (machine.freeze,),
        (machine.add, "007", "2", 3.0),
        (machine.replace, 0, 2.5),
        (machine.correct, 1),
        (machine.exclude_or_include, 3),
        (machine.rerun,),
        (machine.withdraw, 1),
        (machine.add, "007", "1", 2.0),
        (machine.gc,),
        (machine.reopen,),
        (machine.study_a_freeze, 0),
        (machine.rerun,),
    ]:
        step(*arguments)
        machine.the_cohort_agrees()
        machine.the_results_agree()
        machine.the_freezes_agree()
    assert len(machine.results) == 3
    machine.teardown()
