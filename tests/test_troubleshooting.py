"""The Troubleshooting page, as a reader pastes from it and as `rootcal.explain` prints it."""

import json
import runpy

import pytest
from conftest import ROOT, run
from verdicts import BLOCK, EXAMPLES, INTRODUCTION, followed

import rootcal
from rootcal._checks.checklist import ADVISORY, SERIOUS
from rootcal._predict.checks import CHECKS


def test_the_package_holds_the_page_as_it_is():
    tool = runpy.run_path(ROOT / "tools/troubleshooting.py")
    assert tool["COPY"].read_text(encoding="utf-8") == tool["as_markdown"](), "run `make export`"


def test_every_code_has_an_example_and_a_link():
    codes = {*SERIOUS, *ADVISORY, *(check.code for check in CHECKS)}
    assert {code for code, _ in EXAMPLES} == codes and all(f"(#{code})" in INTRODUCTION for code in codes)


def test_the_page_shows_the_warning_of_each_example():
    cells = json.loads((ROOT / "nbs/guides/troubleshooting.ipynb").read_text(encoding="utf-8"))["cells"]
    printed = [str(cell["outputs"]) for cell in cells if cell.get("outputs")]
    assert not [code for (code, _), text in zip(EXAMPLES, printed, strict=True) if f"[{code}]" not in text]


@pytest.mark.slow
@pytest.mark.parametrize(("code", "source"), EXAMPLES, ids=[code for code, _ in EXAMPLES])
def test_an_example_runs_as_pasted_and_its_remedy_works(code, source):
    faulty, mended = followed(code, source)
    assert faulty.warnings and mended.reliable


def test_the_pointer_in_a_warning_can_be_followed(capsys):
    pointer = str(run(budget=5)).splitlines()[-1]
    exec(pointer[pointer.index("rootcal.explain") : pointer.index(")") + 1], {"rootcal": rootcal})
    printed, names = capsys.readouterr().out, {}
    exec("\n".join(BLOCK.findall(printed)), names)
    assert printed.split()[0] in pointer and names["mended"].reliable
