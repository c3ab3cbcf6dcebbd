"""Fixed evidence for every verdict: the runs behind each example of the Troubleshooting page, and behind its remedy.

`python tests/verdicts.py` runs that page and stores them. That is needed only for a new warning, or after the version
of the search's state has been raised.
"""

import contextlib
import io
import json
import lzma
import pickle
from pathlib import Path

STORED = Path(__file__).with_name("verdicts.pickle.xz")

if __name__ == "__main__":
    page, names = STORED.parents[1] / "nbs/guides/troubleshooting.ipynb", {"__name__": "troubleshooting"}
    with contextlib.redirect_stdout(io.StringIO()):
        for cell in json.loads(page.read_text(encoding="utf-8"))["cells"]:
            exec("".join(cell["source"]) if cell["cell_type"] == "code" else "", names)
    examples = [(code, result, mended[0]) for code, _, result, mended in names["examples"]]
    STORED.write_bytes(lzma.compress(pickle.dumps(examples)))
