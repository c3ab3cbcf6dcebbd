"""Real worker processes, a real Dask cluster, and interrupts."""

import multiprocessing
import os
import signal
import subprocess
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module

import loky
import numpy as np
import psutil
import pytest
import submitit
from conftest import METHODS, OBSERVED, noisy_line, run, story, wait_for
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream, get_worker
from numpy.testing import assert_allclose

import rootcal

pytestmark = pytest.mark.slow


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


def test_an_executor_that_is_shut_down_gives_the_finished_runs():
    with ThreadPoolExecutor(1) as pool:
        result = run(closure(lambda theta: pool.shutdown(wait=False)), executor=pool, batch=1, initial=[1, 1])
    assert result.runs == 1 and "the executor broke" in result.warnings[0]


def test_an_unexpected_error_carries_the_finished_runs():
    class Unsteady(ThreadPoolExecutor):
        def submit(self, task, job):
            return super().submit(task, job) if job.id < 3 else 1 / 0

    with Unsteady() as pool, pytest.raises(ZeroDivisionError) as caught:
        run(closure(), executor=pool, batch=1)
    assert caught.value.result.runs == 3


def test_a_submitit_executor(tmp_path):
    options = {"initial": [[1, 1], [2, 0], [3, 1]], "batch": 4, "noisy": False, "budget": 4}
    assert story(run(closure(), executor=submitit.LocalExecutor(tmp_path), **options)) == story(
        run(closure(), **options)
    )


MODEL = """
import os, numpy as np
rng, loaded = np.random.default_rng(0), []
def own(theta):
    return theta[0] + theta[1] * np.arange(10) + rng.standard_normal(10)
def shared(theta):
    return theta[0] + theta[1] * np.arange(10) + np.random.standard_normal(10)
def seeded(theta):
    np.random.seed(1)
    return shared(theta)
"""


def test_a_generator_that_lives_in_every_worker_is_noticed(tmp_path, monkeypatch):
    (tmp_path / "imported_model.py").write_text(MODEL)
    monkeypatch.syspath_prepend(tmp_path)
    model = import_module("imported_model")
    with pytest.raises(ValueError, match="name rng or seed"):
        run(model.own, workers=2, batch=2)
    assert run(model.shared, workers=2, batch=2, budget=12).noisy  # these workers seed themselves afresh
    fork = multiprocessing.get_context("fork")

    def slowly(simulate):  # so that both workers get runs
        return lambda theta: time.sleep(0.05) or simulate(theta)

    with ProcessPoolExecutor(2, fork) as pool, pytest.raises(ValueError, match="name rng or seed"):
        run(slowly(model.shared), executor=pool, batch=2)
    with ProcessPoolExecutor(2, fork) as pool:
        assert not run(slowly(model.seeded), executor=pool, batch=2, budget=12).noisy


def test_threads_of_one_worker_may_share_a_generator():
    def simulate(theta):
        time.sleep(0.05)
        return theta[0] * np.arange(10) + np.random.standard_normal(10)

    with default_cluster(n_workers=1, threads_per_worker=2) as cluster, Client(cluster) as client:
        assert run(simulate, executor=client, batch=4, budget=12).noisy


def test_a_worker_keeps_its_cache_and_takes_its_share_of_the_cores(monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    cache = []

    def simulate(theta):
        cache.append(np.ones(50_000_000) if len(cache) == 1 else time.sleep(0.3))
        return {
            "y": theta[0] * np.ones(2),
            "pid": os.getpid(),
            "calls": len(cache),
            "threads": int(os.environ["OPENBLAS_NUM_THREADS"]),
        }

    extras = [r.extra for r in run(simulate, {"y": [1, 2]}, [(0, 5)], workers=2, batch=2, budget=16).history]
    assert len({int(extra["pid"]) for extra in extras}) == 2 and max(extra["calls"] for extra in extras) == 8
    assert {int(extra["threads"]) for extra in extras} == {max(loky.cpu_count() // 2, 1)}


@pytest.mark.parametrize("where", ["one worker", "threads", "dask"])
def test_a_time_limit_ends_the_run_and_its_programs(where, client, tmp_path):
    def hang(theta):
        if theta[0] == 4:
            program = subprocess.Popen(["sleep", "300"], start_new_session=True)
            (tmp_path / "pid").write_text(str(program.pid))
            sum(range(10**12))  # and hold Python's lock

    with ThreadPoolExecutor(2) as threads:
        executor = {"threads": threads, "dask": client}.get(where)
        result = run(
            closure(hang),
            executor=executor,
            timeout=2,
            initial=[[1, 1], [4, 0], [3, 1]],
            batch=4,
            noisy=False,
            budget=4,
        )
    assert result.runs == 4 and "timed out" in result.history[1].reason and not result.history[2].reason
    with suppress(psutil.NoSuchProcess):
        program = psutil.Process(int((tmp_path / "pid").read_text()))
        wait_for(lambda: gone([program]), 30)


@pytest.mark.parametrize("where", ["workers", "threads", "dask"])
def test_other_runs_go_on_while_one_is_slow(where, client, tmp_path):
    def simulate(theta):
        with open(tmp_path / "calls", "a") as log:
            log.write(".")
        for _ in range(6000):
            if list(theta) != [4, 0] or (tmp_path / "calls").stat().st_size >= 12:
                return theta[0] + theta[1] * np.arange(10)
            time.sleep(0.01)

    with ThreadPoolExecutor(2) as threads:
        options = {"workers": {"workers": 2}, "threads": {"executor": threads}, "dask": {"executor": client}}[where]
        result = run(simulate, initial=[[4, 0], [1, 1]], noisy=False, asynchronous=True, **options)
    assert (result.runs, result.failures) == (40, 0)
    assert_allclose(result.theta, [2, 0.5], atol=1e-4)


def test_dask_gets_the_simulator_once_and_tasks_of_one_name(client):
    class Model:
        sent = 0

        def __call__(self, theta):
            return theta[0] * np.arange(10)

        def __getstate__(self):
            Model.sent += 1
            return {}

    with get_task_stream(client) as stream:
        run(Model(), executor=client, batch=4, budget=16)
    assert Model.sent == 1 and {key_split(task["key"]) for task in stream.data} == {"rootcal"}


def default_cluster(**options):
    return LocalCluster(host="127.0.0.1", dashboard_address=None, silence_logs=60, **options)


def test_a_default_cluster_loses_two_workers_to_a_bad_run_and_says_when_none_is_left(tmp_path, monkeypatch):
    def crash(theta):
        if theta[0] == 4:
            with open(tmp_path / "deaths", "a") as log:
                log.write(".")
            os._exit(1)

    monkeypatch.setattr("rootcal._running.cluster._QUIET", 1)
    with default_cluster(n_workers=2, threads_per_worker=2) as cluster, Client(cluster) as client:
        result = run(closure(crash), executor=client, initial=[[1, 1], [4, 0], [3, 1]], batch=4, noisy=False, budget=8)
        died = [each.id for each in result.history if "died" in str(each.reason)]
        assert died == [1] and (tmp_path / "deaths").read_text() == ".."
        client.wait_for_workers(2)
        cluster.scale(0)
        wait_for(lambda: not client.nthreads())
        monkeypatch.setattr("rootcal._running.cluster._ABANDON", 3)
        with pytest.warns(UserWarning, match="no workers"), pytest.raises(BrokenExecutor, match="no workers"):
            run(closure(), executor=client, batch=4)


def test_an_adaptive_cluster_grows_from_nothing():
    def simulate(theta):
        worker = int(get_worker().name)  # now, since the cluster may close it meanwhile
        time.sleep(0.3)
        return {"y": theta[0] * np.ones(2), "worker": worker}

    threads = {"threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    with default_cluster(n_workers=0, **threads) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=4, interval="100ms", target_duration="300ms")
        result = run(simulate, {"y": [1, 2]}, [(0, 5)], executor=client, asynchronous=True, noisy=True)
    assert result.failures == 0 and len({int(r.extra["worker"]) for r in result.history}) >= 4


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
        program = subprocess.Popen([sys.executable, "-c", "open('stuck', 'w'); import time; time.sleep(300)"])
        try:
            sum(range(10**12)) if {workers} > 1 else program.wait()  # a worker holds Python's lock
        finally:
            program.kill()
    return noisy_line(theta, rng)
result = run(simulate, workers={workers}, batch=4, journal={journal!r}, asynchronous={asynchronous})
print(result.runs, result.failures, result.stopped, flush=True)
"""


def gone(processes):
    return not psutil.wait_procs(processes, 0.1)[1] or all(
        p.status() == psutil.STATUS_ZOMBIE for p in processes if p.is_running()
    )


@pytest.mark.parametrize(("workers", "journal"), [(1, None), (2, None), (2, "s.db")])
def test_an_interrupt_keeps_what_is_finished_and_leaves_no_worker(script, tmp_path, workers, journal):
    process = script(
        "import signal\nsignal.signal(2, signal.default_int_handler)"
        + STUCK.format(workers=workers, journal=journal, asynchronous=False)
    )
    wait_for((tmp_path / "stuck").exists)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGINT)
    assert process.communicate(timeout=60)[0] == "12 0 it was interrupted\n"
    wait_for(lambda: gone(children), 30)
    assert not journal or rootcal.load(tmp_path / journal).runs == 12


@pytest.mark.filterwarnings("ignore:The simulator.s code has changed")
@pytest.mark.parametrize("asynchronous", [False, True])
def test_workers_and_their_programs_end_when_the_study_is_killed(script, tmp_path, asynchronous):
    process = script(STUCK.format(workers=2, journal="s.db", asynchronous=asynchronous))
    wait_for((tmp_path / "stuck").exists)
    wait_for(lambda: len(rootcal.load(tmp_path / "s.db").history) >= 11)
    before = story(rootcal.load(tmp_path / "s.db"))[3]
    children = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    wait_for(lambda: gone(children), 30)
    result = run(noisy_line, batch=4, journal=tmp_path / "s.db", asynchronous=asynchronous)
    assert result.runs == 40 and set(before) < set(story(result)[3])
    assert_allclose(result.theta, [2, 0.5], atol=0.6)
