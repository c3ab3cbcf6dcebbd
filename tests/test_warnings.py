"""Each warning, judged on stored runs, so that no search can take another path."""

import lzma
import pickle

import pytest
from conftest import codes
from verdicts import STORED, STRETCHED

from rootcal._checks.case import Stop
from rootcal._checks.checklist import ADVISORY, SERIOUS
from rootcal._report.summarise import summarise

EXAMPLES = pickle.loads(lzma.decompress(STORED.read_bytes()))


def judged_again(result):
    """Today's verdict on the same runs. Draws of a posterior are evidence too, since a sampler turns on rounding."""
    ledger = result._ledger
    if not (ledger.plan.posterior or ledger.plan.simulated):
        ledger.fit = None
    return summarise(ledger, Stop.INTERRUPT if result.stopped == Stop.INTERRUPT.value else None)


def test_every_warning_has_its_evidence():
    assert {code for code, *_ in EXAMPLES} == {*SERIOUS, *ADVISORY}


@pytest.mark.parametrize(("code", "faulty", "mended"), EXAMPLES, ids=[code for code, *_ in EXAMPLES])
def test_the_runs_that_earned_a_warning_still_do_and_those_of_its_remedy_do_not(code, faulty, mended):
    found, after = judged_again(faulty), judged_again(mended)
    assert code in codes(found) and found.reliable == (code in ADVISORY)
    assert code not in codes(after) and after.reliable


def test_an_interval_is_stretched_where_the_noise_grows():
    """At 1 the noise is 0.3, but a truth of 2.7 would give 1 once in fifty times."""
    result = judged_again(pickle.loads(lzma.decompress(STRETCHED.read_bytes())))
    assert result.interval()[0, 1] > 1 + 1.25 * 1.96 * 0.3
