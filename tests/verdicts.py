"""Fixed evidence for every verdict: the runs behind each example of the Troubleshooting page, and behind its remedy.

`python tests/verdicts.py` runs that page and stores them. That is needed only for a new warning, or after the version
of the search's state has been raised; then delete `stretched.pickle.xz` first.
"""

import contextlib
import io
import json
import lzma
import pickle
from pathlib import Path

import rootcal

STORED = Path(__file__).with_name("verdicts.pickle.xz")
STRETCHED = STORED.with_name("stretched.pickle.xz")


def stretched():
    """A study whose runs show that the noise grows with the parameter. Only about one in five does."""
    options = {"observed": 1.0, "bounds": [(0, 6)], "budget": 400, "progress": False}
    results = (
        rootcal.calibrate(lambda theta, rng: theta * (1 + 0.3 * rng.standard_normal()), seed=seed, **options)
        for seed in range(50)
    )
    return next(result for result in results if result.interval()[0, 1] > 1.85)


if __name__ == "__main__":
    if not STRETCHED.exists():
        STRETCHED.write_bytes(lzma.compress(pickle.dumps(stretched())))
    page, names = STORED.parents[1] / "nbs/guides/troubleshooting.ipynb", {"__name__": "troubleshooting"}
    with contextlib.redirect_stdout(io.StringIO()):
        for cell in json.loads(page.read_text(encoding="utf-8"))["cells"]:
            exec("".join(cell["source"]) if cell["cell_type"] == "code" else "", names)
    examples = [(code, result, mended[0]) for code, _, result, mended in names["examples"]]
    STORED.write_bytes(lzma.compress(pickle.dumps(examples)))
