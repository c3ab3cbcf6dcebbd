"""Run the quick checks, as `make test` does, or with --slow the others. It needs no make, so it serves on Windows."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).parents[1]
# The notebooks that take more than a few seconds.
SLOW_NOTEBOOKS = """
    acquisition arrays averaging check cluster command_line csv errors experiments fields hymod incubation influenza
    modflow ode plots posterior root_finding rootless search sequential summaries synthetic troubleshooting uncertainty
    what_if whole_posterior
"""
IN_A_BROWSER = "tests/test_browser.py", "tests/test_site.py"  # `make test-book` runs these
SHIFT = int(os.environ.get("SEED_SHIFT") or 0)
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


def nbdev_test(shift: int, **options: object) -> subprocess.CompletedProcess[str]:
    """Run nbdev_test in a process that adds `shift` to the seed of every study."""
    shifting = f"import sys; sys.path.append('tests'); import seeds; seeds.shift = {shift}"
    return python("-c", f"{shifting}; from nbdev.test import nbdev_test; nbdev_test(**{options})", capture=True)


def holds_usually(notebook: str) -> bool:
    """Hold a notebook whose check has failed to the rule of `usually` in tests/seeds.py, on the next four seeds."""
    passed = sum(not nbdev_test(SHIFT + 1000 * i, path=notebook).returncode for i in range(1, 5))
    print(f"{notebook} failed on {5 - passed} of 5 seeds", flush=True)
    return passed >= 3


def notebooks(slow: bool) -> bool:
    """Run nbdev_test and count what it ran, because it also succeeds when it finds no notebook."""
    pattern = f"^({'|'.join(SLOW_NOTEBOOKS.split())})[.]ipynb"
    found = [path for path in (ROOT / "nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts]
    names = [path.name for path in found if bool(re.search(pattern, path.name)) == slow]
    done = nbdev_test(SHIFT, timing=True, skip_file_re=f"^(?!{pattern})" if slow else f"^[_.]|{pattern}")
    if done.returncode:  # it then lists only the notebooks that failed
        checks = re.findall(r"AssertionError in (.*[.]ipynb):", done.stdout)
        failed = re.findall(r"^\t.*[.]ipynb$", done.stdout, re.MULTILINE)
        passed = 0 < len(failed) == len(checks) and all(map(holds_usually, checks))
    else:
        passed = bool(names) and all(f"\n{name}: " in done.stdout for name in names)
    print(f"notebooks: {len(names)} passed, 0 failed" if passed else "a notebook failed, or did not run", flush=True)
    return passed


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
