"""A signal is never a failed run, and no process or lock outlives its study."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from conftest import OBSERVED, line, run, story, wait_for
from distributed import Client

pytestmark = pytest.mark.slow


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
