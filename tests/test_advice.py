"""Advice that the Troubleshooting page does not follow, because another check has the example of its code."""

import numpy as np
import pandas as pd
import pytest
from conftest import codes, run
from scipy import stats
from seeds import usually

import rootcal
from rootcal import errors

pytestmark = pytest.mark.slow
TIME = np.arange(12.0)
CHANCE = np.random.default_rng(0).standard_normal(12)


def decay(theta):
    return theta[0] * np.exp(-theta[1] * TIME)


def says(result, words):
    return not result.reliable and any(words in text for text in result.warnings)


@usually
def test_a_column_of_labels_is_made_the_index():
    def table(theta):
        return {"depth": TIME + 1, "level": decay(theta) * np.exp(-theta[1])}

    def indexed(columns):
        return pd.DataFrame(columns).set_index("depth")

    seen, bounds = {"depth": TIME, "level": np.where(TIME, decay([50, 0.2]) + CHANCE, np.nan)}, [(0, 100), (0, 1)]
    assert says(run(table, seen, bounds, budget=60), "make it the index on both sides")
    assert run(lambda theta: indexed(table(theta)), indexed(seen), bounds, budget=60).reliable


@usually
def test_a_prior_with_a_spike_gives_way_to_log_bounds():
    options = {"simulate": lambda t: np.full(12, t[0]), "observed": 1 + CHANCE, "errors": errors.Normal(2)}
    assert says(run(bounds=[(1e-9, 9)], priors={"theta0": stats.loguniform(1e-9, 9)}, **options), "has a spike")
    assert abs(run(bounds=[rootcal.Log(1e-9, 9)], **options).theta[0] - 1 - CHANCE.mean()) < 0.01


@usually
def test_a_skewed_prior_is_searched_in_its_logarithm():
    options = {"observed": [1.0], "errors": errors.Normal(300), "budget": 60}
    assert says(
        run(lambda t: t, bounds=[(0, 200)], priors={"theta0": stats.lognorm(1.2)}, **options), "far from normal"
    )
    assert run(np.exp, bounds=[(-6, 6)], priors={"theta0": stats.norm(0, 1.2)}, **options).reliable


@usually
def test_noise_that_outweighs_the_errors_is_learned_from_the_runs():
    def drifting(theta, rng):
        return decay(theta) + 0.5 * rng.standard_normal(12).cumsum()

    options = {"observed": decay([50, 0.2]) + 0.5 * CHANCE.cumsum(), "bounds": [(0, 100), (0, 1)], "posterior": True}
    result = run(drifting, errors=errors.Normal(0.5), budget=400, early_stop=True, **options)
    assert says(result, "use errors=rootcal.errors.Simulated()")
    assert result.runs == 400  # a study that is told to raise its budget has spent it
    assert run(drifting, errors=errors.Simulated(), budget=100, reuse=result, **options).reliable


@usually
def test_skipped_rows_of_totals_are_added_as_gaps():
    days = pd.date_range("2025", periods=60)
    seen = pd.Series((10 + np.random.default_rng(0).standard_normal(60)).cumsum(), days)
    seen = seen[(np.arange(60) < 25) | (np.arange(60) % 7 == 3)]
    options = {"bounds": [(0, 30)], "errors": errors.Cumulative(errors.Normal())}

    def totals(theta):
        return pd.Series(theta[0] * np.arange(1, 61), days)

    assert says(run(totals, seen, **options), "Add the skipped rows")
    assert run(totals, seen.reindex(days), **options).reliable


@usually
def test_a_posterior_with_too_few_fresh_runs_is_given_more():
    options = {"observed": decay([50, 0.2]) + CHANCE, "bounds": [(0, 100), (0, 1)], "posterior": True}
    result = run(decay, budget=0, reuse=run(decay, **options | {"posterior": False}), **options)
    assert says(result, "Too few fresh runs")
    assert run(decay, budget=100, reuse=result, **options).reliable


@usually
def test_a_posterior_keeps_a_warning_about_the_residuals_until_its_advice_is_taken():
    days = np.arange(35)

    def growth(theta):
        return theta[0] * np.exp(theta[1] * days)

    seen = np.random.default_rng(4).negative_binomial(12, 12 / (12 + growth([5, 0.15])))
    options = {"observed": seen, "bounds": [(0, 30), (0, 0.4)], "budget": 150}
    fit = run(growth, **options)
    for reuse in (fit, [(np.array([each.theta for each in fit.history]), [each.output for each in fit.history])]):
        assert "uneven" in codes(fit) and "uneven" in codes(run(growth, posterior=True, reuse=reuse, **options))
    assert run(growth, posterior=True, reuse=fit, errors=errors.NegativeBinomial(), **options).reliable
