"""Run nbdev_test and count what it ran, because it also succeeds when it finds no notebook.

With `--slow` it runs the notebooks that take over half a minute, and without it all the others.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

SLOW = "(whole_posterior|troubleshooting|incubation)[.]ipynb"

slow = "--slow" in sys.argv
found = [path for path in Path("nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts]
notebooks = [path for path in found if bool(re.search(SLOW, path.name)) == slow]
choice = ["--file_re", SLOW] if slow else ["--skip_file_re", f"^[_.]|{SLOW}"]
threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # the notebooks already run in parallel
done = subprocess.run(["nbdev_test", "--timing", *choice], stdout=subprocess.PIPE, text=True, env=os.environ | threads)
print(done.stdout)
missed = [str(path) for path in notebooks if f"\n{path.name}: " not in done.stdout]
if done.returncode or missed or not notebooks:
    sys.exit(done.returncode or f"nbdev_test did not run {missed}")
print(f"notebooks: {len(notebooks)} passed, 0 failed")
