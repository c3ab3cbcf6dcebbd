"""A simulator is the same if it gives the same output, and a signal is never a failed run."""

import contextlib
import functools
import logging
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings

import numpy as np
import pandas as pd
import polars as pl
import psutil
import pytest
import xarray as xr
from conftest import BOUNDS, OBSERVED, codes, line, noisy_line, run, story, wait_for
from distributed import Client
from numpy.testing import assert_allclose
from scipy.interpolate import interp1d

import rootcal
from rootcal import errors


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
    again = run(make(1), journal=path, budget=22)
    assert again.reliable and not again._ledger.retests
    with pytest.warns(UserWarning, match="differed by 100.00%"):
        assert codes(run(make(2), journal=path, budget=23)) == codes(rootcal.load(path)) == ["code-changed"]


@pytest.mark.parametrize("noisy", [False, True])
def test_a_change_that_leaves_the_output_alone_costs_one_run_once(noisy, tmp_path):
    def version(number, calls):
        def simulate(theta, seed):
            calls.append(number)
            return noisy_line(theta, np.random.default_rng(seed)) if noisy else line(theta)

        return simulate

    calls, fit = [], functools.partial(run, journal=tmp_path / "s.db", noisy=noisy)
    fit(version(1, calls), budget=100)
    result = fit(version(2, calls), budget=120)
    assert result.reliable and result.runs == len(calls) == 120
    assert_allclose(result.history[100].output, result.history[result._ledger.entries[100].repeats].output)
    run(version(1, []), budget=100, journal=tmp_path / "other.db", noisy=noisy)
    unbroken = run(version(1, []), budget=119, journal=tmp_path / "other.db", noisy=noisy)
    assert story(result)[3][101:] == story(unbroken)[3][100:]
    assert fit(version(2, calls), budget=125)._ledger.retests == [100]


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


def test_a_new_scratch_folder_does_not_spoil_a_finished_study(tmp_path):
    for name in "ab":
        (folder := tmp_path / name).mkdir()
        assert run(
            functools.partial(lambda theta, folder: line(theta), folder=folder), journal=tmp_path / "s.db"
        ).reliable


def test_what_cannot_be_digested_is_judged_by_its_output(tmp_path):
    def model(dose):
        engine = pl.lit(dose)
        return lambda theta: pl.select(engine).item() * line(theta)

    fit = functools.partial(run, journal=tmp_path / "s.db")
    fit(model(1), budget=20)
    assert fit(model(1), budget=20).reliable and fit(model(1), budget=21).reliable
    with pytest.warns(UserWarning, match="differed"):
        assert not fit(model(2), budget=22).reliable


def test_a_noisy_simulator_without_a_seed_is_not_run_to_test_it():
    def model(dose):
        return lambda theta: dose * noisy_line(theta, np.random.default_rng())

    with pytest.warns(UserWarning, match="Without rng or seed"):
        assert run(model(2), reuse=run(model(1), noisy=True), budget=5)._ledger.retests == []


GRID = pd.DataFrame(np.random.default_rng(0).uniform(*np.transpose(BOUNDS), (12, 2)), list("abcdefghijkl"), ["a", "b"])
OUTPUTS = pd.DataFrame(list(map(line, GRID.to_numpy())), GRID.index)


@pytest.mark.parametrize(
    "table",
    [
        (GRID, OUTPUTS[::-1]),
        (dict(GRID), OUTPUTS[::-1]),
        ({"a": GRID.a, "b": GRID.b[::-1]}, OUTPUTS),
        (GRID, xr.DataArray(OUTPUTS[::-1])),
        (GRID.reset_index(names="run"), OUTPUTS[::-1].reset_index(names="run")),
        tuple(pl.from_pandas(each.rename(columns=str).reset_index(names="run")) for each in (GRID, OUTPUTS[::-1])),
    ],
)
def test_the_rows_of_a_reused_table_are_paired_by_their_labels(table):
    result = run(lambda t: line([t["a"], t["b"]]), bounds=dict(zip("ab", BOUNDS)), reuse=table, budget=12)
    assert result.reliable and result.reused == 12
    assert_allclose(result.theta, [2, 0.5])


@pytest.mark.parametrize("noisy", [False, True])
def test_a_study_may_be_pickled_between_ask_and_tell(noisy):
    def told(copy):
        study = rootcal.Study(OBSERVED + np.cos(np.arange(10) ** 2), BOUNDS, budget=45, seed=0, errors=errors.Normal())
        while runs := study.ask():
            study = copy(study)
            for each in runs:
                study.tell(each, noisy_line(each.theta, each.rng) if noisy else line(each.theta))
        return story(study.result())

    assert told(lambda study: pickle.loads(pickle.dumps(study))) == told(lambda study: study)


@pytest.mark.parametrize("raised", [SystemExit(1), RuntimeError("requeued")])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR2])
def test_a_handler_that_exits_ends_the_study_and_fails_no_run(raised, number, tmp_path):
    def handler(*_):
        raise raised

    def simulate(theta):
        calls.append(theta)
        try:
            if len(calls) == 12:
                signal.raise_signal(number)
        except RuntimeError as error:
            raise ValueError("the solver failed") from error
        return line(theta)

    calls, earlier = [], signal.signal(number, handler)
    try:
        with pytest.raises(type(raised)):
            run(simulate, journal=tmp_path / "s.db")
    finally:
        signal.signal(number, earlier)
    assert story(run(simulate, journal=tmp_path / "s.db")) == story(run())


@pytest.mark.parametrize("victim", ["worker", "program"])
def test_a_run_that_a_signal_ends_is_made_again(victim, tmp_path):
    def simulate(theta):
        if not (tmp_path / "sent").exists():
            (tmp_path / "sent").touch()
            subprocess.run(["sh", "-c", f"kill {os.getpid() if victim == 'worker' else '$$'}; sleep 5"], check=True)
        return theta[0] + theta[1] * np.arange(10)

    assert story(run(simulate, timeout=60 if victim == "worker" else None)) == story(run())


def test_time_in_which_the_job_is_suspended_does_not_count(script, tmp_path):
    process = script("""
def simulate(theta):
    if not Path("begun").exists():
        Path("begun").touch()
        for _ in range(30):
            time.sleep(0.01)
    return line(theta)
print(run(simulate, timeout=1.5, budget=8).failures)""")
    wait_for((tmp_path / "begun").exists)
    job = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    for each in job:
        each.suspend()
    time.sleep(2)
    for each in reversed(job):
        each.resume()
    assert process.communicate()[0] == "0\n"


def test_a_simulator_that_copies_the_journals_folder_lets_in_no_second_writer(script, tmp_path):
    def simulate(theta):
        if not said:
            shutil.copytree(tmp_path / "study", tmp_path / "copy")
            said.append(script("run(journal='study/s.db')").communicate()[1])
        return line(theta)

    (tmp_path / "study").mkdir()
    said = []
    assert run(simulate, journal=tmp_path / "study/s.db").runs == 40 and "in use by another writer" in said[0]


def test_a_forked_child_does_not_keep_the_lock_of_a_killed_study(script, tmp_path):
    process = script("""
def simulate(theta):
    if child := os.fork():
        Path("child").write_text(str(child))
        time.sleep(0.2)
        os.kill(os.getpid(), 9)
    time.sleep(60)
run(simulate, journal="s.db")""")
    process.wait()
    try:
        assert run(journal=tmp_path / "s.db").runs == 40
    finally:
        os.kill(int((tmp_path / "child").read_text()), signal.SIGKILL)


def test_a_child_that_a_run_leaves_behind_ends_with_the_workers(tmp_path):
    def simulate(theta):
        if not (tmp_path / "child").exists():
            (tmp_path / "child").write_text(
                str(subprocess.Popen([sys.executable, "-c", "import time; time.sleep(99)"]).pid)
            )
        return theta[0] + theta[1] * np.arange(10)

    def gone():
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(int((tmp_path / "child").read_text())).status() == psutil.STATUS_ZOMBIE
        return True

    run(simulate, timeout=60, budget=8)
    wait_for(gone, 20)


def test_a_workdir_that_cannot_be_made_on_a_cluster_is_named(tmp_path):
    (tmp_path / "s.db.runs").touch()
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:  # noqa: SIM117
        with pytest.raises(NotADirectoryError, match="the workdir of a run cannot be made"):
            run(lambda theta, workdir: OBSERVED, executor=client, batch=2, journal=tmp_path / "s.db")
    assert run(lambda theta: line(theta), journal=tmp_path / "s.db").failures == 0


@pytest.mark.parametrize("body", ["return models.flow.run(theta)", "from models.flow import run; return run(theta)"])
@pytest.mark.slow
def test_an_edit_to_an_imported_model_is_noticed_in_a_new_process(body, script, tmp_path):
    (tmp_path / "models").mkdir()
    (tmp_path / "models/__init__.py").touch()
    code = f"""
sys.dont_write_bytecode = True
{"import models.flow" * body.startswith("return")}
def simulate(theta): {body}
print(run(simulate, journal="s.db", budget=20).reliable)"""
    for dose, verdict in (("1", "True"), ("1  # a remark", "True"), ("2", "False")):
        (tmp_path / "models/flow.py").write_text(f"from conftest import line\ndef run(t): return line(t) * {dose}")
        assert script(code).communicate()[0] == f"{verdict}\n"


@pytest.mark.parametrize("factor", [1, 1.4])
def test_a_change_to_a_few_rows_of_the_inputs_is_noticed(factor, tmp_path):
    def level(theta, x, factor, note):
        return theta[0] * x * (factor if x % 6 == 3 else 1)

    rows = np.arange(1, 61)
    options = {"observed": 2.0 * rows, "bounds": [(0, 5)], "inputs": rows, "journal": tmp_path / "s.db"}
    run(functools.partial(level, factor=1, note="old"), budget=200, **options)
    with warnings.catch_warnings(action="ignore"):
        result = run(functools.partial(level, factor=factor, note="new"), budget=230, **options)
    assert ("code-changed" in codes(result)) == (factor != 1) and result.runs <= 230
