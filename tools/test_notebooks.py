"""Run nbdev_test and count what it ran, because it also succeeds when it finds no notebook."""

import os
import subprocess
import sys
from pathlib import Path

notebooks = [path for path in Path("nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts]
threads = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # the notebooks already run in parallel
done = subprocess.run(["nbdev_test", "--timing"], stdout=subprocess.PIPE, text=True, env=os.environ | threads)
print(done.stdout)
missed = [str(path) for path in notebooks if f"\n{path.name}: " not in done.stdout]
if done.returncode or missed or not notebooks:
    sys.exit(done.returncode or f"nbdev_test did not run {missed}")
print(f"notebooks: {len(notebooks)} passed, 0 failed")
