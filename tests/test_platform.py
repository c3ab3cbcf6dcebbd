"""What differs between Linux, macOS and Windows. Every test here runs on each of them."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from conftest import BOUNDS, OBSERVED, line, noisy_line, run, story, wait_for

import rootcal


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    return True


# A launcher that ends at once, and leaves the program that it started without a parent.
LAUNCHER = (
    "import subprocess, sys; "
    "open(sys.argv[1], 'w').write(str(subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(300)']).pid))"
)


def test_a_run_that_times_out_takes_its_programs_with_it(tmp_path):
    def simulate(theta):
        if theta[0] == 4:
            subprocess.run([sys.executable, "-c", LAUNCHER, tmp_path / "pid"], check=True)
            time.sleep(300)
        return theta[0] + theta[1] * np.arange(10)

    result = run(simulate, workers=2, timeout=5, initial=[[1, 1], [4, 0], [3, 1]], batch=4, noisy=False, budget=6)
    assert (result.runs, result.failures) == (6, 1) and "timed out" in result.history[1].reason
    wait_for(lambda: has_ended(int((tmp_path / "pid").read_text())), 30)


def test_a_killed_study_ends_its_programs_and_resumes_to_the_same_answer(script, tmp_path):
    code = f"""
def simulate(theta, rng, seed):
    if seed == int(Path("stop").read_text()) and not Path("pid").exists():
        subprocess.run([sys.executable, "-c", {LAUNCHER!r}, "pid"])
        Path("waiting").touch()
        time.sleep(300)
    return theta[0] + theta[1] * np.arange(10) + rng.standard_normal(10)
run(simulate, workers=2, batch=4, budget=24, journal="s.db")"""
    whole = run(noisy_line, batch=4, budget=24)
    (tmp_path / "stop").write_text(str(whole.history[14].seed))
    process = script(code)
    wait_for((tmp_path / "waiting").exists)
    process.kill()
    wait_for(lambda: has_ended(int((tmp_path / "pid").read_text())), 30)
    assert script(code).wait() == 0 and story(rootcal.load(tmp_path / "s.db")) == story(whole)
    assert not (tmp_path / "s.db.lock").exists()


@pytest.mark.parametrize("platform", sorted({sys.platform, "win32"}))
def test_a_folder_that_cannot_be_written_is_named_at_once(platform, tmp_path, monkeypatch):
    def refuse(path, *arguments, **options):
        tried.append(path)
        assert len(tried) < 5
        raise PermissionError(13, "Permission denied", str(path))

    tried = []
    with monkeypatch.context() as patch, pytest.raises(rootcal.JournalError, match="s.db.*Permission denied"):
        patch.setattr(os, "open", refuse)
        if platform == "win32":  # there tempfile takes a refusal for a name that is in use, and tries billions
            patch.setattr("rootcal._record.locks.sys", SimpleNamespace(platform=platform))
            patch.setattr(tempfile, "TemporaryFile", None)
        run(journal=tmp_path / "s.db")


def test_what_is_printed_is_ascii():
    assessment = rootcal.assess(noisy_line, OBSERVED, BOUNDS, budget=60, seed=0, progress=False)
    assert f"{assessment}{run(line, OBSERVED + np.sin(range(10)), budget=8)}".isascii()
