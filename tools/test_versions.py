"""`make test-versions`: run tests/test_versions.py at both ends of the versions that settings.ini allows."""

import os
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]
# Set in the environment, so that workers obey it too.
STRICT = "error::DeprecationWarning,error::PendingDeprecationWarning,error::FutureWarning"


def run_on(conda: str, python: str, requirements: list[str], warnings: str) -> None:
    with TemporaryDirectory() as folder:
        home = Path(folder, "env")
        channel = ["--override-channels", "-c", "conda-forge"]
        subprocess.run([conda, "create", "--yes", "--quiet", "--prefix", home, *channel, python, "pip"], check=True)
        module = [home / "bin/python", "-m"]
        subprocess.run([*module, "pip", "install", "--quiet", "--no-compile", "pytest", *requirements], check=True)
        subprocess.run(
            [*module, "pytest", "-p", "no:cacheprovider", *(f"-W{w}" for w in warnings.split(","))]
            + ["tests/test_versions.py"],
            cwd=ROOT,
            env=os.environ | {"PYTHONWARNINGS": warnings},
            check=True,
        )


if __name__ == "__main__":
    conda = sys.argv[1] or sys.exit("This takes micromamba, mamba or conda, to install other versions of Python.")
    parser = ConfigParser()
    parser.read(ROOT / "settings.ini", encoding="utf-8")
    settings = parser["DEFAULT"]
    allowed = " ".join(settings[f"{extra}requirements"] for extra in ("", "dask_")).split()
    run_on(conda, f"python={settings['min_python']}", [each.replace(">=", "==") for each in allowed], "ignore")
    run_on(conda, "python", allowed, STRICT)
