"""Journals under real crashes and misuse."""

import errno
import hashlib
import json
import pickle
import shutil
import signal
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from conftest import BOUNDS, METHODS, OBSERVED, ROOT, codes, line, noisy_line, posix_only, run, story, wait_for
from numpy.testing import assert_allclose, assert_array_equal
from seeds import Exactly, usually

import rootcal
from rootcal._record.journal import FORMAT

# Many of these tests resume a study with a stand-in for its simulator.
pytestmark = pytest.mark.filterwarnings("ignore:The simulator.s code has changed")


def sql(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


def own_runs(result):
    """Without those that tested a stand-in for the simulator."""
    return [each for number, each in enumerate(story(result)[3]) if number not in result._ledger.retests]


def counted(calls):
    return lambda theta, rng: calls.append(1) or noisy_line(theta, rng)


@pytest.mark.parametrize(("method", "seed"), [("vector", None), ("root", 0), ("minimize", 0)])
@pytest.mark.slow
def test_a_study_killed_in_a_run_resumes_exactly(script, tmp_path, method, seed):
    code = f"""
calls = []
def simulate(theta, rng):
    calls.append(1)
    if len(calls) == 17 and not Path("killed").exists():
        Path("killed").touch()
        os.kill(os.getpid(), 9)
    return noisy_line(theta, rng)
run(simulate, budget=60, method={method!r}, seed={seed}, journal="s.db")
print(len(calls))"""
    assert abs(script(code).wait()) == 9 and script(code).communicate()[0] == f"{60 - 16}\n"
    resumed = rootcal.load(tmp_path / "s.db")
    stored_seed = int(sql(tmp_path / "s.db", "SELECT value FROM study WHERE key = 'seed'")[0][0])
    assert story(resumed) == story(run(noisy_line, budget=60, method=method, seed=Exactly(stored_seed)))


@pytest.mark.slow
def test_kills_at_arbitrary_moments_change_nothing(script, tmp_path):
    code = """
def simulate(theta):
    with open("calls", "a") as log:
        log.write(".")
    return np.sin(line(theta))
run(simulate, np.sin(OBSERVED), budget=300, journal="s.db")"""
    log = tmp_path / "calls"
    log.touch()
    for target in (1, 30, 75, 140):  # the simulator is instant, so the kill lands in a commit or a proposal
        process = script(code)
        wait_for(lambda target=target: log.stat().st_size >= target)
        process.kill()
        process.wait()
    assert script(code).wait() == 0 and 300 <= log.stat().st_size <= 304
    assert story(rootcal.load(tmp_path / "s.db")) == story(run(lambda t: np.sin(line(t)), np.sin(OBSERVED), budget=300))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
def test_a_new_study_for_every_result_equals_one_call(tmp_path, method, noisy):
    def simulate(theta, rng):
        return None if theta[0] > 3.5 else line(theta) + noisy * rng.standard_normal(10)

    options = {"budget": 30, "method": method, "noisy": noisy, "seed": 0, "batch": 4}
    while True:
        with rootcal.Study(OBSERVED, BOUNDS, journal=tmp_path / "s.db", **options) as study:
            if not (runs := study.ask()):
                break
            study.tell(runs[-1].id, simulate(runs[-1].theta, runs[-1].rng))
            study.fail(runs[-1], "told twice")
    assert story(study.result()) == story(run(simulate, **options))


@pytest.mark.parametrize("method", METHODS)
def test_a_larger_budget_continues_and_a_smaller_one_runs_nothing(tmp_path, method):
    first, calls = run(noisy_line, method=method, budget=35, journal=tmp_path / "s.db"), []
    second = run(counted(calls), method=method, budget=60, journal=tmp_path / "s.db")
    assert len(calls) == 25 and story(second)[3][:35] == story(first)[3]
    assert run(counted(calls), method=method, budget=35, journal=tmp_path / "s.db").runs == 60 and len(calls) == 25


def test_a_mended_simulator_gets_its_failed_runs_again(tmp_path):
    with pytest.raises(rootcal.SimulatorError):
        run(lambda t: 1 / 0, journal=tmp_path / "s.db")
    result = run(journal=tmp_path / "s.db")
    assert (result.runs, result.failures) == (40, 0)
    assert_allclose(result.theta, [2, 0.5], atol=1e-6)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
def test_an_outage_stops_the_study_and_its_runs_are_made_again(tmp_path, noisy):
    options, calls = {"budget": 100, "noisy": noisy, "journal": tmp_path / "s.db"}, []
    stopped = run(lambda t: calls.append(t) or line(t) + 0 / (len(calls) < 9), **options)
    assert stopped.runs < 35 and "kept failing" in stopped.warnings[0]
    result = run(**options)
    assert (result.runs, result.failures) == (100, 0)
    assert_allclose(result.theta, [2, 0.5], atol=1e-4)


@pytest.mark.slow
def test_a_row_that_always_fails_stops_the_study_and_keeps_the_others(tmp_path):
    options, calls = {"inputs": np.arange(10), "budget": 400, "noisy": False, "journal": tmp_path / "s.db"}, []
    with pytest.raises(rootcal.SimulatorError, match="ZeroDivisionError"):
        run(lambda t, x: calls.append(x) or t[0] + t[1] * x + 0 / int(x - 7), **options)
    assert len(calls) <= 100
    result = run(lambda t, x: calls.append(x) or t[0] + t[1] * x, **options)
    assert result.failures == 0 and len(calls) <= 410


@pytest.mark.parametrize(
    "change",
    [
        {"bounds": [(0, 6), (-1, 2)]},
        {"observed": OBSERVED + 1e-15},
        {"weights": 2},
        {"seed": 1},
        {"method": "root"},
        {"initial": [1, 1]},
        {"noisy": True},
    ],
)
def test_another_study_is_refused(tmp_path, change):
    path = tmp_path / "s.db"
    run(journal=path, budget=10)
    before = path.read_bytes()
    with pytest.raises(rootcal.JournalError, match=f"differs in {next(iter(change))}"):
        run(journal=path, **change)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_other_inputs_are_refused(tmp_path):
    options = {"simulate": lambda t, x: t[0] * x["a"], "observed": [1, 2], "journal": tmp_path / "s.db"}
    run(inputs={"a": [1, 2]}, **options)
    with pytest.raises(rootcal.JournalError, match="differs in inputs"):
        run(inputs={"a": [1, 3]}, **options)


@pytest.mark.parametrize("kind", ["text", "one byte", "another database", "newer", "truncated"])
def test_a_file_that_cannot_be_used_is_left_intact(tmp_path, kind):
    path, message = (
        tmp_path / "s.db",
        {"newer": "upgrade rootcal", "truncated": "damaged"}.get(kind, "not a rootcal journal"),
    )
    if kind in ("text", "one byte"):
        path.write_text("day,flow\n" * 200 if kind == "text" else "\n")
    elif kind == "another database":
        sql(path, "CREATE TABLE runs (distance)")
    else:
        run(journal=path)
        sql(path, "PRAGMA user_version = 99") if kind == "newer" else path.write_bytes(path.read_bytes()[:9000])
    before = path.read_bytes()
    for attempt in (lambda: run(journal=path), lambda: rootcal.load(path)):
        with pytest.raises(rootcal.JournalError, match=message):
            attempt()
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_second_process_may_read_but_not_write(script, tmp_path):
    process = script("""
calls = []
def simulate(theta):
    calls.append(1)
    if len(calls) == 9:
        Path("waiting").touch()
        wait_for(Path("go").exists)
    return line(theta)
run(simulate, journal="s.db")""")
    wait_for((tmp_path / "waiting").exists)
    with pytest.raises(rootcal.JournalError, match="another writer"):
        run(journal=tmp_path / "s.db")
    assert rootcal.load(tmp_path / "s.db").runs == 8
    (tmp_path / "go").touch()
    assert process.wait() == 0 and story(rootcal.load(tmp_path / "s.db")) == story(run())


def test_a_second_study_in_one_process(tmp_path):
    def study():
        return rootcal.Study(OBSERVED, BOUNDS, budget=20, seed=0, journal=tmp_path / "s.db")

    first = study()
    runs, second = first.ask(), study()
    with pytest.raises(rootcal.JournalError, match="another writer"):
        second.ask()
    first.tell(runs[0], OBSERVED)
    first = study()  # as when a notebook cell is run again
    assert [r.id for r in first.ask()] == [r.id for r in runs[1:]]
    first.close()
    with pytest.raises(rootcal.JournalError, match="has changed"):
        second.tell(runs[1], OBSERVED)


@posix_only
@pytest.mark.slow
def test_a_full_disk_loses_no_committed_run(script, tmp_path):
    process = script("""
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))
run(lambda t: np.repeat(line(t), 300), np.repeat(OBSERVED, 300), journal="s.db")""")
    assert "Is the disk full?" in process.communicate()[1]
    assert sql(tmp_path / "s.db", "PRAGMA integrity_check") == [("ok",)] and rootcal.load(tmp_path / "s.db").runs > 5
    arguments = lambda t: np.repeat(line(t), 300), np.repeat(OBSERVED, 300)
    assert own_runs(run(*arguments, journal=tmp_path / "s.db")) == own_runs(run(*arguments))


@pytest.mark.slow
@usually
def test_the_version_1_journal_opens_whole_and_continues(tmp_path):
    """The fixture was written by this very call with budget=40, and must never be written again."""
    path = shutil.copy(ROOT / "tests/journal-v1.db", tmp_path)

    def simulate(t, rng):
        if t["level"] > 4.5:
            raise ValueError("too high")
        return {
            "line": noisy_line([t["level"], t["slope"]], rng),
            "count": t["count"] + t["shift"],
            "unseen": [t["level"], np.inf],
        }

    bounds = {"level": (0, 5), "slope": rootcal.Log(0.1, 2), "count": rootcal.Integer(1, 9), "shift": 0}
    observed = {"line": np.array([OBSERVED, np.r_[np.nan, OBSERVED[1:]]]), "count": 4}
    options = {"weights": {"count": 2}, "initial": [[1, 1, 2, 0], [5, 1, 2, 0]], "journal": path, "seed": None}
    old = rootcal.load(path)
    assert_array_equal(old.history[0].extra["unseen"], [1, np.inf])
    assert sql(path, "PRAGMA user_version") == [(1,)]
    assert old.runs == 40 and old.history[0].params == {"level": 1, "slope": 1, "count": 2, "shift": 0}
    assert old.history[1].reason.endswith("ValueError: too high") and "1 gap" in str(old) and old.plot().png()
    for (blob,), record in zip(
        sql(path, "SELECT output FROM runs WHERE reason IS NULL"), [r for r in old.history if not r.reason], strict=True
    ):
        assert_array_equal(np.r_[record.output["line"], record.output["count"]], np.frombuffer(blob, "<f8"))
    new = run(simulate, observed, bounds, budget=160, **options)
    assert new.runs == 160 and sql(path, "PRAGMA user_version") == [(FORMAT,)]
    assert_allclose(new.theta, [2, 0.5, 4, 0], atol=0.3)


def test_a_change_to_the_simulator_is_pointed_out(tmp_path):
    def model(shift):
        return lambda theta: line(theta) + shift

    path = tmp_path / "s.db"
    run(model(1.0), journal=path, budget=20)
    assert run(model(1.0), journal=path, budget=21).reliable
    with pytest.warns(UserWarning, match="code has changed"):
        assert codes(run(model(0.0), journal=path, budget=21))[0] == "code-changed"
        assert rootcal.load(path).reliable  # no run of the new code is in it yet
        run(lambda theta: line(theta), journal=path, budget=22)
    assert codes(rootcal.load(path))[0] == "code-changed"


@posix_only
@pytest.mark.slow
def test_a_reader_that_holds_the_file_is_reported_and_costs_no_run(script, tmp_path):
    process = script("""
import signal
signal.signal(2, signal.default_int_handler)
calls = []
def simulate(theta):
    calls.append(1)
    if len(calls) == 6:
        Path("waiting").touch()
        wait_for(Path("go").exists)
    return line(theta)
print(run(simulate, journal="s.db", batch=2).runs)""")
    wait_for((tmp_path / "waiting").exists)
    with closing(sqlite3.connect(tmp_path / "s.db")) as reader, closing(reader.execute("SELECT * FROM runs")):
        (tmp_path / "go").touch()
        assert any("waiting: the journal" in said and "another program" in said for said in process.stderr)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == "6\n" and rootcal.load(tmp_path / "s.db").runs == 6
    calls = []
    result = run(lambda t: calls.append(1) or line(t), journal=tmp_path / "s.db", batch=2)
    assert len(calls) == 34 and own_runs(result) == own_runs(run(batch=2, budget=36))
    assert not (tmp_path / "s.db.unsaved").exists()


@pytest.mark.slow
def test_writers_that_come_and_go_never_overlap(script):
    code = """
from rootcal._record.writer import Journal
Path(f"ready{os.getpid()}").touch()
wait_for(lambda: len(list(Path().glob("ready*"))) == 3)
claims = 0
while claims < 500:
    journal = Journal("s.db")
    try:
        journal.claim()
    except rootcal.JournalError:
        continue
    os.mkdir("inside")
    time.sleep(0)
    os.rmdir("inside")
    journal.close()
    claims += 1"""
    assert [process.communicate()[1] for process in [script(code) for _ in range(3)]] == [""] * 3


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
@posix_only
def test_a_file_system_without_locks_is_named(tmp_path, monkeypatch, number):
    def refuse(*arguments):
        raise OSError(number, "refused")

    monkeypatch.setattr("fcntl.lockf", refuse)
    with pytest.raises(rootcal.JournalError, match="does not support file locks"):
        run(journal=tmp_path / "s.db")


def test_commits_are_durable_and_scan_no_table(tmp_path, monkeypatch):
    statements, opened, connect = [], [], sqlite3.connect

    def traced(path, *arguments, **options):
        opened.append((str(path), options.get("uri")))
        db = connect(path, *arguments, **options)
        db.set_trace_callback(statements.append)
        return db

    monkeypatch.setattr(sqlite3, "connect", traced)
    run(journal=(path := tmp_path / f"a%20b{'?' * (sys.platform != 'win32')}#.db"))
    assert set(opened) == {(str(path), None)}  # no URI, which SQLite rejects for a Windows share
    assert {"PRAGMA synchronous = EXTRA", "PRAGMA fullfsync = ON"} <= set(statements)
    assert sum("FROM runs" in text and "WHERE id" not in text for text in statements) == 1


def test_dates_and_durations_resume_in_another_unit(tmp_path):
    """The journal is given the form in which the first release wrote it under pandas 2."""
    spans, path = pd.to_timedelta(np.arange(1, 4), unit="D"), tmp_path / "s.db"

    def resume(unit, budget):
        observed, inputs = pd.Series([2, 4, 6], spans.as_unit(unit)), spans.as_unit(unit).to_numpy()
        return run(
            lambda t, x: t[0] * (x / np.timedelta64(1, "D")),
            observed,
            [(0, 5)],
            inputs=inputs,
            noisy=False,
            budget=budget,
            journal=path,
        )

    resume("ns", 30)
    nanoseconds = spans.as_unit("ns").to_numpy()
    digest = hashlib.sha256(repr([repr(float(span.tolist())) for span in nanoseconds]).encode()).hexdigest()
    sql(path, f"UPDATE study SET value = '{json.dumps(digest)}' WHERE key = 'inputs'")
    sql(path, f"UPDATE series SET labels = '{json.dumps(['<U30', list(map(str, nanoseconds))])}'")
    assert resume("us", 39).runs == 39 and resume("s", 48).runs == 48


def test_a_version_2_journal_opens_and_continues(tmp_path):
    """The fixture was written by this very call with budget=10, and must never be written again."""
    path, days = shutil.copy(ROOT / "tests/journal-v2.db", tmp_path), pd.date_range("2024", periods=10, tz="Asia/Tokyo")
    assert (rootcal.load(path).labelled().index == days).all() and sql(path, "PRAGMA user_version") == [(2,)]
    result = run(
        lambda t: {"y": pd.Series(line(t), days)}, pd.DataFrame({"y": OBSERVED}, days), journal=path, seed=None
    )
    assert result.runs == 40 and result.reliable and sql(path, "PRAGMA user_version") == [(FORMAT,)]


ROWS = np.linspace(0, 9, 400)
STUDIES = {
    "exact": (line, {"observed": noisy_line([2, 0.5], np.random.default_rng(0))}),
    "early": (line, {"observed": noisy_line([2, 0.5], np.random.default_rng(0)), "early_stop": True}),
    "noisy": (noisy_line, {"errors": rootcal.errors.Simulated()}),
    "rows": (lambda t, x: t[0] + t[1] * x, {"observed": 2 + ROWS / 2 + 0.1 * np.sin(ROWS**5), "inputs": ROWS}),
}


def spoil_the_state(path):
    sql(path, """UPDATE study SET value = '{"version": 0}' WHERE key = 'state'""")


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.slow
def test_a_finished_journal_needs_only_its_fit(name, tmp_path):
    (simulate, options), path = STUDIES[name], tmp_path / "s.db"
    first = run(simulate, budget=300, journal=path, **options)
    spoil_the_state(path)
    for again in (rootcal.load(path), run(simulate, budget=300, journal=path, **options)):
        assert story(again) == story(first) and repr(again) == repr(first) and first.reliable
        assert_array_equal(again.band(), first.band())


@pytest.mark.parametrize("name", ["exact", "noisy", "rows"])
@pytest.mark.parametrize("budget", [25, 170])
@pytest.mark.slow
@usually
def test_a_journal_with_another_version_of_the_state_goes_on_from_its_runs(name, budget, tmp_path):
    (simulate, options), path = STUDIES[name], tmp_path / "s.db"
    first = run(simulate, budget=budget, journal=path, **options)
    spoil_the_state(path)
    longer, unbroken = run(simulate, budget=400, journal=path, **options), run(simulate, budget=400, **options)
    assert story(longer)[-1][:budget] == story(first)[-1] and longer.reliable
    assert (abs(longer.theta - unbroken.theta) < 3 * longer.stderr).all()
    assert story(rootcal.load(path)) == story(longer)


@pytest.mark.slow
def test_the_notes_are_smaller_than_the_runs(tmp_path):
    mixing = np.random.default_rng(0).standard_normal((100, 20))
    run(
        lambda t: np.tanh(mixing @ t), np.tanh(mixing.sum(1) / 9), [(-1, 1)] * 20, budget=250, journal=tmp_path / "s.db"
    )
    queries = "SELECT sum(length(note)) FROM batches", "SELECT sum(length(theta) + length(output)) FROM runs"
    notes, runs = (sql(tmp_path / "s.db", query)[0][0] for query in queries)
    assert notes < runs / 2


@pytest.mark.parametrize("name", ["exact", "early"])
def test_a_finished_journal_keeps_its_report_whatever_becomes_of_the_code(name, tmp_path, monkeypatch):
    (simulate, options), path = STUDIES[name], tmp_path / "s.db"
    first = run(simulate, budget=60, errors=rootcal.errors.Normal(), journal=path, **options)
    sql(path, """UPDATE study SET value = '"0.3.9"' WHERE key = 'version'""")
    before = path.read_bytes()
    monkeypatch.setattr("rootcal._report.summarise.Case", None)
    for again in (
        rootcal.load(path),
        run(simulate, budget=60, errors=rootcal.errors.Normal(), journal=path, **options),
    ):
        assert story(again) == story(first) and repr(again) == repr(first)
        assert again.errors.sigma == first.errors.sigma
        assert_array_equal([again.covariance, again.interval()], [first.covariance, first.interval()])
        assert_array_equal(again.expected, first.expected)
        assert again.version == pickle.loads(pickle.dumps(again)).version == "0.3.9"
    assert path.read_bytes() == before and first.version == rootcal.__version__
    monkeypatch.undo()
    run(simulate, budget=70, errors=rootcal.errors.Normal(), journal=path, **options)
    assert rootcal.load(path).version == rootcal.__version__


def test_a_stored_fit_goes_when_a_run_is_added(tmp_path):
    first = run(noisy_line, journal=tmp_path / "s.db")
    with rootcal.Study(OBSERVED, BOUNDS, budget=90, journal=tmp_path / "s.db") as study:
        for _ in range(2):  # the first batch only tests the simulator
            for job in study.ask():
                study.tell(job, noisy_line(job.theta, job.rng))
            assert "unfinished" in rootcal.load(tmp_path / "s.db").stopped
        assert story(rootcal.load(tmp_path / "s.db")) == story(study.result())
        assert (study.result().theta != first.theta).all()


def arguments_5():
    days = pd.date_range("2024-03-01", periods=12)

    def simulate(theta):
        return {"flow": pd.Series(np.r_[np.inf, -1, line(theta)], days), "unseen": theta[:1]}

    return simulate, {"flow": pd.Series(OBSERVED, days[2:]).drop(days[5])}


def test_a_version_5_journal_opens_whole_and_continues(tmp_path):
    """The fixture was written by this very call with budget=8."""
    path = shutil.copy(ROOT / "tests/journal-v5.db", tmp_path)
    assert rootcal.load(path).runs == 8 and sql(path, "PRAGMA user_version") == [(5,)]
    assert run(*arguments_5(), journal=path, seed=None).reliable and sql(path, "PRAGMA user_version") == [(FORMAT,)]
    for record in rootcal.load(path).history:
        assert_array_equal(record.extra["flow"], np.r_[np.inf, -1, line(record.theta)])
        assert_array_equal(record.extra["unseen"], record.theta[:1])


@pytest.mark.slow
def test_rows_that_were_not_observed_cost_only_their_own_room(tmp_path):
    hours = pd.date_range("2020", periods=20_050, freq="h")
    seen = pd.Series(np.resize(OBSERVED, 20_050), hours)[50:]
    for name, start in (("all.db", 0), ("observed.db", 50)):
        run(lambda t, start=start: pd.Series(np.resize(line(t), 20_050), hours)[start:], seen, journal=tmp_path / name)
    assert (tmp_path / "all.db").stat().st_size < 1.15 * (tmp_path / "observed.db").stat().st_size


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
def test_a_study_may_be_pickled_between_ask_and_tell(noisy):
    def told(copy):
        study = rootcal.Study(
            OBSERVED + np.cos(np.arange(10) ** 2), BOUNDS, budget=45, seed=0, errors=rootcal.errors.Normal()
        )
        while runs := study.ask():
            study = copy(study)
            for each in runs:
                study.tell(each, noisy_line(each.theta, each.rng) if noisy else line(each.theta))
        return story(study.result())

    assert told(lambda study: pickle.loads(pickle.dumps(study))) == told(lambda study: study)


def test_version_7_opens_and_goes_on(tmp_path):
    first = run(journal=(path := tmp_path / "study.db"))
    sql(path, "DROP TABLE correlations")
    sql(path, "DELETE FROM study WHERE key IN ('is_field', 'predicts')")
    sql(path, "PRAGMA user_version = 7")
    assert story(rootcal.load(path)) == story(first) and sql(path, "PRAGMA user_version") == [(7,)]
    assert run(journal=path, budget=50).runs == 50 and sql(path, "PRAGMA user_version") == [(FORMAT,)]
