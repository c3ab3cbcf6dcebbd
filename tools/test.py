"""Run the quick checks, as `make test` does, or with --slow the others. It needs no make, so it serves on Windows."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The notebooks that take more than a few seconds.
SLOW_NOTEBOOKS = "whole_posterior troubleshooting incubation"
IN_A_BROWSER = "tests/test_browser.py", "tests/test_site.py"  # `make test-book` runs these
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "PYTHONUTF8": "1",  # nbdev reads notebooks in the system's encoding
    "OMP_NUM_THREADS": "1",  # the tests already run in parallel
    "OPENBLAS_NUM_THREADS": "1",
}


def python(*arguments: str, capture: bool = False) -> subprocess.CompletedProcess[str]:
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} if capture else {}
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, env=ENVIRONMENT, encoding="utf-8", **streams)
    print(done.stdout or "", end="", flush=True)
    return done


def static_checks() -> bool:
    layers = "from importlinter.cli import lint_imports; raise SystemExit(lint_imports(no_cache=True))"
    commands = ["-m", "ruff", "check"], ["-m", "ruff", "format", "--check"], ["-m", "mypy", "rootcal"], ["-c", layers]
    return not sum(python(*command, capture=True).returncode for command in commands)


def notebooks(slow: bool) -> bool:
    """Run nbdev_test and count what it ran, because it also succeeds when it finds no notebook."""
    pattern = f"^({'|'.join(SLOW_NOTEBOOKS.split())})[.]ipynb"
    found = [path for path in (ROOT / "nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts]
    names = [path.name for path in found if bool(re.search(pattern, path.name)) == slow]
    choice = ["--file_re", pattern] if slow else ["--skip_file_re", f"^[_.]|{pattern}"]
    command = "import sys; sys.path.append('tests'); import seeds; from nbdev.test import nbdev_test; nbdev_test()"
    done = python("-c", command, "--timing", *choice, capture=True)
    missed = [name for name in names if f"\n{name}: " not in done.stdout]
    if not done.returncode:
        print(f"nbdev_test did not run {missed}" if missed else f"notebooks: {len(names)} passed, 0 failed", flush=True)
    return bool(names) and not (done.returncode or missed)


def tests(slow: bool) -> bool:
    workers = min((os.cpu_count() or 1) + slow, 8)  # many slow tests wait for other processes
    choice = "-m", "slow" if slow else "not slow", *(f"--ignore={path}" for path in IN_A_BROWSER)
    return not python("-m", "pytest", "-n", str(workers), "--dist", "worksteal", *choice).returncode


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")
    slow = "--slow" in sys.argv
    with ThreadPoolExecutor() as beside:
        static = beside.submit(lambda: slow or static_checks())
        passed = {"notebooks": notebooks(slow), "static checks": static.result(), "pytest": tests(slow)}
    failed = [name for name, fine in passed.items() if not fine]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
