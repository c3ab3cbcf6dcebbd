"""More rows of data than the budget has runs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import run, story
from numpy.testing import assert_allclose
from seeds import usually

import rootcal

pytestmark = pytest.mark.slow
X = np.random.default_rng(0).uniform(0, 4, 2000)
ERRORS = 0.1 * np.random.default_rng(1).standard_normal((2000, 2))
TRUTH, BOUNDS = np.array([2, 1.2]), [(0.5, 4), (0.2, 3)]


def decay(t, x):
    return t[0] * np.exp(-t[1] * x)


def pair(t, x):
    return np.stack([decay(t, x), t[1] * np.sin(x)], -1)


Y = decay(TRUTH, X) + ERRORS[:, 0]
FRAME = pd.DataFrame({"site": np.where(X > 2, "far", "near"), "x": X, "day": pd.date_range("2020", periods=2000)})
CASES = {
    "plain": {},
    "batches": {"batch": 8},
    "noisy": {"simulate": lambda t, x, rng: decay(t, x) + 0.1 * rng.standard_normal()},
    "rough": {"simulate": lambda t, x: round(decay(t, x), 1)},
    "names": {"simulate": lambda t, x: decay(t, X[int(x)]), "inputs": [str(j) for j in range(2000)]},
    "frame": {"simulate": lambda t, x: decay(t, x["x"]), "inputs": FRAME},
    "wide": {"simulate": lambda t, x: decay(t, x[0]), "inputs": np.column_stack([X, np.cos(np.outer(X, range(40)))])},
    "outputs": {"simulate": pair, "observed": np.where(ERRORS[::-1] > 0.1, np.nan, pair(TRUTH, X) + ERRORS)},
    "weights": {"weights": 1 + (X < 1)},
    "failing rows": {"simulate": lambda t, x: None if x > 3.5 or int(1e4 * x) % 8 == 0 else decay(t, x)},
    "failing points": {"simulate": lambda t, x: None if t[0] > 2.15 else decay(t, x)},
}


def fit(**options):
    return run(**{"simulate": decay, "observed": Y, "bounds": BOUNDS, "inputs": X, "budget": 500} | options)


@pytest.mark.parametrize("case", CASES)
@usually
def test_the_fit_is_close_and_knows_how_close(case):
    result = fit(**CASES[case])
    assert result.method == "vector" and result.runs == 500 and result.reliable, result
    assert (abs(result.theta - TRUTH) < 3.5 * result.stderr).all() and (result.stderr < 0.12).all()
    assert_allclose(result.rmse, 0.132 if case == "weights" else 0.1, rtol=0.3)


@usually
def test_data_without_error_are_fitted_closely():
    assert_allclose(fit(observed=decay(TRUTH, X)).theta, TRUTH, rtol=1e-5)


@usually
def test_a_budget_that_reaches_every_row_gives_least_squares():
    design, y = np.column_stack([np.ones(100), X[:100]]), 2 + X[:100] + ERRORS[:100, 0]
    result = fit(simulate=lambda t, x: t[0] + t[1] * x, observed=y, inputs=X[:100], budget=2000, early_stop=True)
    assert result.reliable and result.runs < 1000
    assert_allclose(result.theta, np.linalg.lstsq(design, y)[0], atol=1e-3)
    assert_allclose(result.rmse, np.sqrt(np.mean((y - design @ result.theta) ** 2)), rtol=1e-3)


@usually
def test_integers_bounds_and_parameters_with_no_effect():
    assert fit(bounds=[rootcal.Integer(1, 9), (0.2, 3)]).params["theta0"] == 2
    assert "sits on its upper bound" in str(fit(bounds=[(0.5, 1.9), (0.2, 3)]))
    assert "cannot determine 'theta2'" in str(fit(bounds=[*BOUNDS, (0, 1)]))
    assert not fit(simulate=lambda t, x: t[2] * decay(t, x), bounds=[*BOUNDS, (0.5, 2)]).reliable


@usually
def test_a_missing_term_is_noticed():
    assert not fit(observed=Y + 0.3 * np.sin(5 * X)).reliable


@pytest.mark.parametrize("budget", [17, 30, 60])
@usually
def test_a_tiny_budget_gives_a_result_that_is_right_or_says_so(budget):
    result = fit(budget=budget)
    assert result.runs == budget and (not result.reliable or (abs(result.theta - TRUTH) < 4 * result.stderr).all())


@pytest.mark.parametrize("noisy", [False, True])
def test_it_resumes_after_every_run_and_needs_no_inputs_to_be_read(noisy, tmp_path):
    def simulate(t, x, rng):
        return None if x > 3.8 else decay(t, x) + noisy * 0.1 * rng.standard_normal()

    options = {"inputs": X[:300], "budget": 150, "batch": 5, "noisy": noisy, "seed": 0}
    while True:
        with rootcal.Study(Y[:300], BOUNDS, journal=tmp_path / "s.db", **options) as study:
            if not (runs := study.ask()):
                break
            study.tell(runs[-1], simulate(runs[-1].theta, runs[-1].x, runs[-1].rng))
    whole, loaded = run(simulate, Y[:300], BOUNDS, **options), rootcal.load(tmp_path / "s.db")
    assert story(study.result()) == story(whole) == story(loaded)
    copy = pickle.loads(pickle.dumps(loaded))
    assert copy.plot().png() and copy.explore().picture.value
    assert run(simulate, Y[:300], BOUNDS, journal=tmp_path / "s.db", **options | {"budget": 300}).runs == 300


def test_a_simulator_that_never_works_stops_early():
    calls = []
    with pytest.raises(rootcal.SimulatorError):
        fit(simulate=lambda t, x: calls.append(x) or 1 / 0)
    assert len(calls) <= 30


@pytest.mark.parametrize("seed", range(3))
@usually
def test_a_flat_mean_is_named_and_a_steep_one_is_not(seed):
    options = {"bounds": [(0, 3)], "method": "root", "budget": 200, "seed": seed}
    flat = fit(simulate=lambda t, x: t[0] * (x - X.mean()), observed=X - X.mean() + ERRORS[:, 0], **options)
    steep = fit(simulate=lambda t, x: t[0] * x, observed=X + ERRORS[:, 0], **options)
    assert "too flat" in flat.warnings[0] and not flat.reliable and "too flat" not in str(steep)
