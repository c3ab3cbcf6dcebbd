"""Real worker processes, a real Dask cluster, and interrupts."""

import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
import pytest
from conftest import METHODS, OBSERVED, run, story, wait_for
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import rootcal


def closure(act=lambda theta: None):
    """A simulator that no worker could import."""

    def simulate(theta, rng):
        act(theta)
        time.sleep(0.01 * rng.random())  # so that runs end out of order
        return None if theta[0] > 4.5 else theta[0] + theta[1] * np.arange(10) + rng.standard_normal(10)

    return simulate


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 60,
    }
    with LocalCluster(scheduler_kwargs={"allowed_failures": 1}, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("method", METHODS)
def test_the_result_is_the_same_on_any_executor(client, method):
    options = {"method": method, "batch": 8, "budget": 48}
    expected = story(run(closure(), **options))
    assert story(run(closure(), workers=4, **options)) == expected
    assert story(run(closure(), executor=client.get_executor(), **options)) == expected
    with ThreadPoolExecutor(3) as threads:
        assert story(run(closure(), executor=threads, **options)) == expected
    assert not [p for p in psutil.Process().children() if "popen_loky" in " ".join(p.cmdline())]


def test_a_closure_under_spawn_and_the_default_batch():
    expected = story(run(closure()))
    with (
        pytest.warns(UserWarning, match="set batch"),
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
    ):
        assert story(run(closure(), executor=pool)) == expected == story(run(closure(), workers=2))


def test_a_run_that_kills_its_worker_is_one_failed_run(client):
    crashing = closure(lambda theta: theta[0] == 4 and os.kill(os.getpid(), signal.SIGKILL))
    options = {"initial": [[1, 1], [4, 0], [3, 1]], "batch": 4, "noisy": False, "budget": 12}
    expected = story(run(closure(lambda theta: 1 / bool(theta[0] - 4)), **options))
    for where in ({"workers": 2}, {"executor": client}):
        result = run(crashing, **where, **options)
        assert story(result) == expected and "worker process died" in result.history[1].reason


def test_a_dask_worker_killed_in_mid_study_costs_nothing(client, tmp_path):
    def die_once(theta):
        with open(tmp_path / "calls", "a") as log:
            log.write(".")
        if (tmp_path / "calls").stat().st_size >= 20:
            with suppress(FileExistsError):
                (tmp_path / "killed").touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)

    result = run(closure(die_once), executor=client, batch=8, budget=48)
    assert (tmp_path / "killed").exists() and story(result) == story(run(closure(), batch=8, budget=48))


def test_a_broken_executor_keeps_the_finished_runs():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = run(
            closure(lambda theta: theta[0] == 4 and os._exit(1)), executor=pool, initial=[[1, 1], [4, 0]], batch=2
        )
    assert result.runs == 1 and "the executor broke" in result.warnings[0]


def test_an_unexpected_error_carries_the_finished_runs():
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="shutdown") as caught:
        run(closure(lambda theta: pool.shutdown(wait=False)), executor=pool, batch=1)
    assert caught.value.result.runs == 1


def test_a_generator_in_the_closure_is_refused_only_if_it_is_used():
    generator = np.random.default_rng(0)
    with pytest.raises(ValueError, match="name rng or seed"):
        run(lambda theta: OBSERVED + generator.random(), workers=2, batch=2)
    assert run(lambda theta: generator and theta[0] * OBSERVED, workers=2, batch=2, budget=8).failures == 0


def test_a_simulator_that_cannot_be_sent_is_an_error_and_no_failed_run():
    generator = (x for x in OBSERVED)
    with pytest.raises(RuntimeError, match="pickled"):
        run(lambda theta: generator, workers=2, batch=2)


STUCK = """
def simulate(theta, rng):
    with open("calls", "a") as log:
        log.write(".")
    if Path("calls").stat().st_size > 12:
        subprocess.run([sys.executable, "-c", "import pathlib, time; pathlib.Path('stuck').touch(); time.sleep(300)"])
    return noisy_line(theta, rng)
result = run(simulate, workers={workers}, batch=4, journal={journal!r})
print(result.runs, result.failures, result.stopped, flush=True)
"""


def gone(processes):
    return not psutil.wait_procs(processes, 0.1)[1] or all(
        p.status() == psutil.STATUS_ZOMBIE for p in processes if p.is_running()
    )


@pytest.mark.parametrize(("workers", "journal"), [(1, None), (2, None), (2, "s.db")])
def test_an_interrupt_keeps_what_is_finished_and_leaves_no_worker(script, tmp_path, workers, journal):
    process = script(
        "import signal\nsignal.signal(2, signal.default_int_handler)" + STUCK.format(workers=workers, journal=journal)
    )
    wait_for((tmp_path / "stuck").exists)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60)[0] == "12 0 it was interrupted\n"
    wait_for(lambda: gone(children), 30)
    assert not journal or rootcal.load(tmp_path / journal).runs == 12


def test_workers_and_their_programs_end_when_the_study_is_killed(script, tmp_path):
    process = script(STUCK.format(workers=2, journal="s.db"))
    wait_for((tmp_path / "stuck").exists)
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    wait_for(lambda: gone(children), 30)
    result = run(
        lambda t, rng: t[0] + t[1] * np.arange(10) + rng.standard_normal(10), batch=4, journal=tmp_path / "s.db"
    )
    assert result.runs == 40
    assert_allclose(result.theta, [2, 0.5], atol=0.6)
