"""The examples of the Troubleshooting page, and fixed evidence for every verdict: the runs behind each of them.

`python tests/verdicts.py` runs the examples and stores them. That is needed only for a new warning, or after the
version of the search's state has been raised; then delete `stretched.pickle.xz` first.
"""

import contextlib
import io
import lzma
import pickle
import re
import warnings
from importlib.resources import files
from pathlib import Path

import rootcal
from rootcal._checks.checklist import ADVISORY

STORED = Path(__file__).with_name("verdicts.pickle.xz")
STRETCHED = STORED.with_name("stretched.pickle.xz")
BLOCK = re.compile(r"```python\n(.*?)```", re.DOTALL)
INTRODUCTION, *ENTRIES = (files("rootcal") / "troubleshooting.md").read_text(encoding="utf-8").split("\n### ")
EXAMPLES = [(entry.split()[0], source) for entry in ENTRIES for source in BLOCK.findall(entry)]


def pasted(source, shift):
    """What an example defines, when it is run after the page's first block alone, with its seeds shifted."""
    names, source = {"__name__": "pasted"}, re.sub(r"seed=(\d)", rf"seed=\1 + {shift}, progress=False", source)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        exec(BLOCK.search(INTRODUCTION)[1] + source, names)
    return names


def followed(code, source):
    """A result that earns the warning, as one of five seeds must, and a mended one.

    The mended calls must be reliable for the first seed, or else for three of the next four.
    """

    def warns(result):
        return any(text.endswith(f"[{code}]") for text in result.warnings)

    earned, good, enough = None, [], False
    for tried in range(1, 6):
        names = pasted(source, tried - 1)
        if warns(result := names["result"]) and result.reliable == (code in ADVISORY):
            earned = result
        remedies = [names["mended"], *filter(None, [names.get("fixed")])]
        good += remedies[:1] if all(each.reliable and not warns(each) for each in remedies) else []
        if (enough := enough or len(good) in (tried, 3)) and earned:
            return earned, good[0]
    raise AssertionError(f"{code}:\n{result}\n{remedies}")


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
    examples = [(code, *followed(code, source)) for code, source in EXAMPLES if ".predict(" not in source]
    STORED.write_bytes(lzma.compress(pickle.dumps(examples)))
