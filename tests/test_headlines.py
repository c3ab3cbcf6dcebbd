"""A small live counterpart of each headline figure, made by the benchmarks' own code and held to what they stored."""

import json
import sys

import numpy as np
import pytest
from conftest import ROOT
from seeds import usually

sys.path.append(str(ROOT / "tools/bench"))
import families
import harness
import posteriors
import published
import river
import sloppy

pytestmark = pytest.mark.slow
STORED = json.loads((ROOT / "nbs/results/bench.json").read_text())


@pytest.mark.parametrize("name", ["gas_oil", "pinene", "methanol"])
def test_runs_to_a_published_fit(name):
    ours, theirs = (
        [published.runs_to_reach(tool, name, 2, seed) for seed in range(5)] for tool in ("rootcal", "SciPy")
    )
    stored = [runs or np.inf for runs in STORED["published_models"][name]["runs"]["rootcal"][0]]
    assert np.median(ours) <= min(np.median(theirs), 1.3 * np.median(stored))


@usually
def test_runs_until_hymod_stops():
    found = river.until_it_stops("rootcal", 0)
    assert found["excess"] < 0.001 and found["runs"] <= 1.3 * max(seed["runs"] for seed in STORED["hymod"]["rootcal"])


@pytest.mark.parametrize(
    ("residual", "start"),
    [
        (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
        (
            lambda x: [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2],
            [3, -1, 0, 1],
        ),
        (lambda x: [*(x[:-1] + x.sum() - 7), x.prod() - 1], [0.5] * 6),
    ],
    ids=["Rosenbrock", "Powell singular", "Brown almost linear"],
)
@usually
def test_three_of_more_and_wilds_problems_are_solved_sooner_than_by_scipy(residual, start):
    def evaluate(point):
        found = np.array(residual(np.array(start) + 7 * (point - 0.5)))
        return found, found @ found

    d = len(start)
    (first, loss), budget = evaluate(np.full(d, 0.5)), 25 * (d + 1)
    ours, theirs = (
        harness.losses_until(
            lambda f, tool=tool: sloppy.SOLVERS[tool](f, 0 * first, d, budget, 0), evaluate, 1e-5 * loss, budget
        )
        for tool in ("rootcal", "SciPy")
    )
    assert ours[-1] <= 1e-5 * loss and len(ours) < len(theirs)


@usually
def test_silent_misses():
    names = [name for name, family in families.FAMILIES.items() if family.solvable and family.budget <= 100][:12]
    outcomes = [families.outcome(name, seed) for name in names for seed in range(2)]
    assert np.mean([found["reliable"] for found in outcomes]) >= 0.85
    assert np.mean([found["missed"] * found["reliable"] for found in outcomes]) <= 0.12


@pytest.mark.parametrize(("name", "seeds"), [("narrow_peak", [0, 3, 6]), ("wide_counts", [12, 13, 19])])
@usually
def test_a_search_that_starts_on_a_plateau_gives_an_answer(name, seeds):
    outcomes = [families.outcome(name, seed) for seed in seeds]
    assert sum(found["reliable"] and (found["error"] < 2 * found["half"]).all() for found in outcomes) >= 2


@usually
def test_a_posterior_that_is_no_ellipse():
    name = min(posteriors.PROBLEMS, key=lambda name: len(posteriors.PROBLEMS[name].bounds))
    distance, reliable, _ = posteriors.outcome("rootcal", name, 50, 0)
    assert reliable and distance <= 0.1
