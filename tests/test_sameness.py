"""A simulator is the same if it gives the same output."""

import functools
import importlib
import logging
import sys
import tempfile
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import codes, line, noisy_line, run, story
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d

import rootcal
from rootcal import errors
from rootcal._record.digest import digest_of, is_same


def dosed(theta, dose):
    return dose * line(theta)


class Drug:
    def __init__(self, dose):
        self.settings, self.calls = {"dose": dose}, []

    def __call__(self, theta):
        self.calls.append(theta)
        return dosed(theta, self.settings["dose"])


def edited(decorator, argument, call):
    def make(dose):
        names = {"line": line, "__name__": "model"}
        source = f"class Model:\n @{decorator}\n def dose({argument}): return {dose}\n"
        exec(source + f" def run(self, theta): return self.dose{call} * line(theta)", names)
        return names["Model"]().run

    return make


def closure(wrap, read):
    return lambda dose: (lambda kept: lambda theta: read(kept) * line(theta))(wrap(dose))


KINDS = {
    "partial": lambda dose: functools.partial(dosed, dose=dose),
    "array": lambda dose: functools.partial(dosed, dose=np.full(10, dose)),
    "default": lambda dose: lambda theta, dose=dose: dosed(theta, dose),
    "attribute": Drug,
    "bound method": lambda dose: Drug(dose).__call__,
    "static method": edited("staticmethod", "", "()"),
    "class method": edited("classmethod", "cls", "()"),
    "property": edited("property", "self", ""),
    "text": closure(str, int),
    "frame": closure(lambda dose: pd.DataFrame({"dose": [dose]}), lambda frame: frame.dose[0]),
    "spline": closure(lambda dose: interp1d([0, 1], [dose, dose]), lambda spline: spline(0.5)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_change_is_noticed_wherever_it_is_and_no_change_costs_nothing(kind, tmp_path):
    make, path = KINDS[kind], tmp_path / "s.db"
    first = run(simulate := make(1), journal=path, budget=20)
    assert str(run(simulate, journal=path, budget=20)) == str(first)
    with pytest.warns(UserWarning, match="Add one run"):
        assert run(make(2), journal=path, budget=20).runs == 20
    with pytest.warns(UserWarning, match="Add one run"):
        assert not run(make(2), reuse=first, budget=0).reliable
    assert str(rootcal.load(path)) == str(first) == str(run(make(1), journal=path, budget=20))
    with pytest.warns(UserWarning, match="times the size of the errors"):
        assert codes(run(make(2), journal=path, budget=21))[0] == codes(rootcal.load(path))[0] == "code-changed"


@pytest.mark.parametrize("noisy", [False, True])
def test_a_change_that_leaves_the_output_alone_costs_a_few_runs_once(noisy, tmp_path):
    def version(number, calls, stop=0):
        def simulate(theta, seed):
            calls.append(number)
            if len(calls) == stop:
                raise KeyboardInterrupt
            return noisy_line(theta, np.random.default_rng(seed)) if noisy else line(theta)

        return simulate

    calls, fit = [], functools.partial(run, journal=tmp_path / "s.db", noisy=noisy)
    assert fit(version(1, calls, stop=30), budget=60).runs == 29
    result = fit(version(2, calls), budget=60)
    assert "code-changed" not in codes(result) and result.runs == len(calls) - 1 == 60
    assert len(result._ledger.retests) == 4
    for number in result._ledger.retests:
        assert_allclose(result.history[number].output, result.history[result._ledger.entries[number].repeats].output)
    assert str(fit(version(2, calls), budget=60)) == str(result) and len(calls) == 61


@pytest.mark.slow
def test_a_simulator_that_keeps_logs_resumes_to_the_same_answer(tmp_path):
    class Busy:
        def __init__(self):
            self.lock, self.log, self.cache, self.count = threading.Lock(), logging.getLogger("busy"), {}, 0
            self.buffer, self.own = np.zeros(10), np.random.default_rng()

        def __call__(self, theta):
            self.count += 1
            if self.count == 15:
                raise KeyboardInterrupt
            self.buffer[:] = self.cache[str(theta)] = line(theta)
            return self.buffer

    simulate = Busy()
    assert run(simulate, journal=tmp_path / "s.db").runs == 14
    assert story(run(simulate, journal=tmp_path / "s.db")) == story(run()) and simulate.count == 41


@pytest.mark.parametrize(
    "form", [lambda folder: folder, lambda folder: Path(folder.name), lambda folder: [folder.name]]
)
@pytest.mark.parametrize("early_stop", [False, True])
def test_a_new_scratch_folder_does_not_spoil_a_finished_study(form, early_stop, tmp_path):
    def call():
        with (folder := tempfile.TemporaryDirectory()):
            simulate = functools.partial(lambda theta, folder: line(theta), folder=form(folder))
            return str(run(simulate, journal=tmp_path / "s.db", budget=30, early_stop=early_stop))

    assert call() == call()


def test_a_study_that_is_raised_run_by_run_still_gets_on(tmp_path):
    for budget in range(10, 21):
        result = run(journal=tmp_path / "s.db", budget=budget)
    assert len(result._ledger.retests) == 5 and "code-changed" not in codes(result)


def test_a_noisy_simulator_without_a_seed_is_not_run_to_test_it():
    def model(dose):
        return lambda theta: dose * noisy_line(theta, np.random.default_rng())

    with pytest.warns(UserWarning, match="Without rng or seed"):
        assert run(model(2), reuse=run(model(1), noisy=True), budget=5)._ledger.retests == []


@pytest.mark.parametrize("factor", [1, 1.4])
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_change_to_a_few_rows_of_the_inputs_is_noticed(seed, factor, tmp_path):
    def level(theta, x, factor, note):
        return theta[0] * x * (factor if x % 6 == 3 else 1)

    rows = np.arange(1, 61)
    options = {"observed": 2.0 * rows, "bounds": [(0, 5)], "inputs": rows, "seed": seed, "journal": tmp_path / "s.db"}
    run(functools.partial(level, factor=1, note="old"), budget=200, **options)
    with warnings.catch_warnings(action="ignore"):
        result = run(functools.partial(level, factor=factor, note="new"), budget=230, **options)
    assert ("code-changed" in codes(result)) == (factor != 1) and result.runs <= 230 and not result.noisy


TIMES = np.linspace(0.2, 4, 14)
SEEN = 10 + 3 * TIMES + np.random.default_rng(0).standard_normal(14)
BOX = [(0, 30), (0, 9)]


@pytest.fixture
def outside(tmp_path):
    """A number in a file, which no digest sees. Calling it with a value sets it."""

    def number(value=None):
        if value is not None:
            (tmp_path / "number").write_text(repr(float(value)))
        return float((tmp_path / "number").read_text())

    number(0)
    return number


def is_noticed(fit, budget):
    with warnings.catch_warnings(action="ignore"):
        return "code-changed" in codes(fit(budget=budget))


@pytest.mark.parametrize("how", ["journal", "reuse"])
@pytest.mark.parametrize("model", [None, errors.Normal(1), errors.StudentT(4)])
@pytest.mark.parametrize(("baseline", "change"), [(0, 5), (101_325, 8), (101_325, 0.5), (0, 0.01), (101_325, 0)])
@pytest.mark.slow
def test_a_change_in_a_file_is_judged_in_units_of_the_errors(baseline, change, model, how, outside, tmp_path):
    def simulate(theta):
        return baseline + theta[0] + theta[1] * TIMES + outside()

    fit = functools.partial(run, simulate, baseline + SEEN, BOX, errors=model)
    first = fit(budget=16, journal=tmp_path / "s.db")
    outside(change)
    fit = functools.partial(fit, **{how: tmp_path / "s.db" if how == "journal" else first})
    assert is_noticed(fit, 22 if how == "journal" else 6) == (change > 0.1)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("posterior", [False, True])
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.slow
def test_a_cap_on_one_side_of_the_answer_is_noticed(side, posterior, outside, tmp_path):
    def simulate(theta):
        return theta[0] + side * min(side * theta[1], outside()) * TIMES

    outside(99)
    fit = functools.partial(run, simulate, SEEN, BOX, posterior=posterior, journal=tmp_path / "s.db")
    outside(side * fit(budget=(budget := 200 if posterior else 40)).theta[1] + 0.1)
    assert is_noticed(fit, budget + 10)


def test_a_change_in_the_small_values_counts_under_relative_errors(outside, tmp_path):
    def simulate(theta):
        return theta[0] * np.exp(-theta[1] * TIMES) + outside()

    seen = simulate([10, 3]) * np.exp(0.1 * (SEEN - 10 - 3 * TIMES))
    fit = functools.partial(
        run, simulate, seen, [(1, 30), (1, 5)], errors=errors.LogNormal(), journal=tmp_path / "s.db"
    )
    fit(budget=30)
    outside(1e-4)
    assert is_noticed(fit, 36)


def test_a_change_to_the_forecast_alone_is_noticed(outside, tmp_path):
    def simulate(theta):
        return np.r_[theta[0] + theta[1] * TIMES, theta[0] + outside()]

    fit = functools.partial(run, simulate, np.r_[SEEN, np.nan], BOX, journal=tmp_path / "s.db")
    fit(budget=20)
    outside(1)
    assert is_noticed(fit, 26)


@pytest.mark.parametrize(("obeys", "change"), [(True, 0), (True, 0.3), (False, 0), (False, 8)])
@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.slow
def test_a_noisy_simulator_is_tested_whether_or_not_it_obeys_its_seed(obeys, change, by_hand, outside, tmp_path):
    def simulate(theta, rng):
        return theta[0] + theta[1] * TIMES + outside() + (rng if obeys else own).standard_normal(14)

    def told(budget):
        study = rootcal.Study(SEEN, BOX, budget=budget, noisy=True, batch=3, seed=0, journal=tmp_path / "s.db")
        while runs := study.ask():
            assert len(runs) <= 3
            for each in runs:
                study.tell(each, simulate(each.theta, each.rng))
        return study.result()

    own = np.random.default_rng(0)
    fit = told if by_hand else functools.partial(run, simulate, SEEN, BOX, journal=tmp_path / "s.db")
    fit(budget=60)
    outside(change)
    assert is_noticed(fit, 72) == (change > by_hand)


@pytest.mark.parametrize("seed", range(6))
def test_counts_that_agree_by_chance_do_not_show_that_a_seed_is_obeyed(seed, tmp_path):
    own = np.random.default_rng(seed)
    fit = functools.partial(run, lambda theta: own.poisson(theta[0]), 1, [(0.1, 3)], journal=tmp_path / "s.db")
    fit(budget=40, noisy=True)
    assert not is_noticed(fit, 52)


def test_each_source_of_reused_runs_is_tested(outside):
    fit = functools.partial(run, lambda theta: theta[0] + theta[1] * TIMES + outside(), SEEN, BOX, budget=14)
    sound = fit(seed=1)
    outside(40)  # none of these runs is near the answer
    other = fit(seed=2)
    outside(0)
    assert is_noticed(functools.partial(fit, reuse=[sound, other]), 9)


def test_a_journal_that_began_with_reused_runs_knows_its_simulator(tmp_path):
    run(Drug(1), reuse=run(Drug(1), budget=12), budget=8, journal=tmp_path / "s.db")
    with pytest.warns(UserWarning, match="Add one run"):
        run(Drug(2), budget=8, journal=tmp_path / "s.db")


def test_a_test_whose_runs_all_fail_is_made_again(outside, tmp_path):
    fit = functools.partial(run, lambda theta: None if outside() else line(theta), journal=tmp_path / "s.db")
    fit(budget=20)
    outside(1)
    assert is_noticed(fit, 26)
    outside(0)
    assert not is_noticed(fit, 32)


MODULES = {
    "__init__": "",
    "inner": "RATE = 1\ndef helper(a, b): return a - b  # remark",
    "flow": "from .inner import helper\nclass Model:\n    SIZE = 1\n    def run(self, t): return helper(a=t, b=2)",
    "main": """
from . import inner
from .flow import Model
def relative(t): return Model().run(t) * Model.SIZE * inner.RATE
def lazy(t):
    from .flow import Model
    return Model().run(t)
""",
}


@pytest.mark.parametrize("name", ["relative", "lazy"])
@pytest.mark.parametrize(
    ("old", "new"),
    [("a=t, b=2", "b=t, a=2"), ("a - b", "b - a"), ("SIZE = 1", "SIZE = 2"), ("RATE = 1", "RATE = 2"), ("# ", "\n\n#")],
)
def test_an_edit_to_a_module_changes_the_digest_and_a_comment_does_not(name, old, new, tmp_path, monkeypatch):
    def digest(folder, old, new):
        (package := tmp_path / folder / "tidal").mkdir(parents=True)
        for module, text in MODULES.items():
            (package / f"{module}.py").write_text(text.replace(old, new))
        monkeypatch.syspath_prepend(package.parent)
        try:
            return digest_of(getattr(importlib.import_module("tidal.main"), name))
        finally:
            for module in [module for module in sys.modules if module.startswith("tidal")]:
                del sys.modules[module]

    assert is_same(digest("before", old, old), digest("after", old, new)) == ("#" in new)


@pytest.mark.slow
def test_the_digest_is_the_same_in_every_process(script):
    code = """
import threading, pandas as pd
from scipy import stats
from rootcal._record.digest import digest_of
NAMES, TABLE, LOCK = set("abcdefgh"), pd.DataFrame({"well": ["a", "b"], "level": [1, 2.5]}), threading.Lock()
PRIOR, OWN = stats.norm(1, 2), np.random.default_rng()
print(digest_of(lambda theta: (NAMES, TABLE, LOCK, PRIOR, OWN, line(theta))))"""
    first, second = (process.communicate()[0] for process in [script(code), script(code)])
    assert first == second and ".PRIOR" in first


def test_the_call_round_a_lambda_is_no_part_of_it(tmp_path):
    first = run(lambda theta: line(theta), journal=tmp_path / "s.db", budget=20)
    assert str(run(lambda theta: line(theta), budget=20, journal=tmp_path / "s.db")) == str(first)
