"""Running totals with gaps, against generalised least squares and kriging on the totals themselves."""

import numpy as np
import pandas as pd
import pytest
from conftest import codes, run
from numpy.testing import assert_allclose
from scipy import stats

from rootcal import errors

DAYS, BOUNDS = np.arange(70), [(0, 20), (-1, 2)]
DATES = pd.date_range("2024-01-01", periods=70)
DESIGN, ADDING = np.vander(DAYS, 2, increasing=True).cumsum(0), np.tri(70)
MATRIX = ADDING @ (0.5**2 * 0.8 ** abs(np.subtract.outer(DAYS, DAYS))) @ ADDING.T
SEEN = np.random.default_rng(1).multivariate_normal(DESIGN @ [8, 0.5], MATRIX, method="cholesky")
KNOWN = errors.Cumulative(errors.Autocorrelated(0.8, 0.5))
READ = {"daily": DAYS >= 0, "on weekdays": DAYS % 7 < 5, "weekly": DAYS % 7 == 6, "late": DAYS > 9}


def totals(theta):
    return DESIGN @ theta


def least_squares(read):
    weighed = np.linalg.solve(MATRIX[np.ix_(read, read)], DESIGN[read]).T
    covariance = np.linalg.inv(weighed @ DESIGN[read])
    return covariance @ weighed @ SEEN[read], covariance


@pytest.mark.parametrize("index", [None, DATES], ids=["plain", "dated"])
@pytest.mark.parametrize("name", READ)
@pytest.mark.slow
def test_increments_that_persist_give_the_fit_and_forecast_of_the_totals(name, index):
    read, future = READ[name] & (DAYS < 60), DAYS >= 60
    result = run(totals, pd.Series(np.where(read, SEEN, np.nan), index), BOUNDS, errors=KNOWN)
    theta, covariance = least_squares(read)
    assert result.reliable
    assert_allclose([result.theta, result.stderr], [theta, np.sqrt(covariance.diagonal())], rtol=1e-3)
    across = MATRIX[np.ix_(read, future)]
    weights = np.linalg.solve(MATRIX[np.ix_(read, read)], across)
    trend = DESIGN[future] - weights.T @ DESIGN[read]
    variance = MATRIX.diagonal()[future] - (weights * across).sum(0) + np.sum(trend @ covariance * trend, 1)
    z = (np.array(result.band(prediction=True))[:, future] - SEEN[read] @ weights - trend @ theta) / np.sqrt(variance)
    assert_allclose(z, np.outer([-1.96, 1.96], np.ones(10)), atol=0.15)


@pytest.mark.slow
def test_their_unknowns_are_estimated_from_row_to_row():
    read = READ["on weekdays"]
    observed, model = np.where(read, SEEN, np.nan), errors.Cumulative(errors.Autocorrelated())
    result = run(totals, observed, BOUNDS, errors=model)

    def restricted(rho, sigma):
        matrix = (ADDING @ (sigma**2 * rho ** abs(np.subtract.outer(DAYS, DAYS))) @ ADDING.T)[np.ix_(read, read)]
        weighed = np.linalg.solve(matrix, DESIGN[read]).T
        mean = DESIGN[read] @ np.linalg.solve(weighed @ DESIGN[read], weighed @ SEEN[read])
        return (
            stats.multivariate_normal(mean, matrix).logpdf(SEEN[read])
            - np.linalg.slogdet(weighed @ DESIGN[read])[1] / 2
        )

    rho, sigma = result.errors.model.rho, result.errors.model.sigma
    nearby = [restricted(rho + a, sigma * b) for a in (-0.03, 0.03) for b in (0.95, 1.05)]
    assert result.reliable and restricted(rho, sigma) > max(nearby)
    whole = run(totals, observed, BOUNDS, errors=KNOWN, reuse=result, posterior=True, budget=30)
    assert_allclose(whole.stderr, np.sqrt(least_squares(read)[1].diagonal()), rtol=0.08)
    assert len(result.plot("residuals").axes) == 4


@pytest.mark.parametrize("posterior", [False, True])
@pytest.mark.slow
def test_log_normal_increments_that_are_read_less_often_do_not_seem_to_grow(posterior):
    days = np.arange(1400)

    def loads(theta):
        return (theta[0] * np.exp(theta[1] * days / 1400)).cumsum()

    seen = np.random.default_rng(1).lognormal(np.log(30), 0.7, 1400).cumsum()
    observed, model = np.where((days < 700) | (days % 7 == 6), seen, np.nan), errors.Cumulative(errors.LogNormal())
    result = run(loads, observed, [(5, 100), (-1, 1)], errors=model, posterior=posterior, budget=60)
    assert result.reliable and (abs(result.theta - [30, 0]) < 2.5 * result.stderr).all()
    assert_allclose(result.stderr[1], 0.7 * np.sqrt(12 / 1400), rtol=0.15)  # as of a line through the logarithms
    assert_allclose(result.errors.model.sigma, 0.7, rtol=0.07)


@pytest.mark.parametrize("model", [errors.NegativeBinomial(10), errors.Combined(1, 0.1)])
def test_the_last_days_decide_the_error_of_a_growing_total(model):
    read, shape = (DAYS >= 40) & (DAYS < 50), np.exp(0.2 * (DAYS - 40))
    observed = np.where(read, (300 * shape).round().cumsum(), np.nan)
    result = run(lambda theta: theta[0] * shape.cumsum(), observed, [(50, 900)], errors=errors.Cumulative(model))
    slopes, variances = (
        np.diff(each.cumsum()[read], prepend=0) for each in (shape, model.distribution(300 * shape).var())
    )
    assert_allclose(result.stderr / result.theta, np.sum(slopes**2 / variances) ** -0.5 / 300, rtol=0.06)


@pytest.mark.slow
def test_an_unknown_sigma_moves_the_median_of_weekly_log_normal_sums():
    weekly, seen = np.arange(350) % 7 == 6, np.random.default_rng(1).lognormal(np.log(30), 0.9, 350).cumsum()
    levels, sigmas = np.linspace(10, 60, 200)[:, None, None], np.geomspace(0.4, 1.8, 200)[:, None]
    variance = np.log1p(np.expm1(sigmas**2) / 7)
    sums = stats.lognorm(np.sqrt(variance), scale=7 * levels * np.exp((sigmas**2 - variance) / 2))
    mass = np.exp(sums.logpdf(np.diff(seen[weekly], prepend=0)).sum(2)).sum(1)
    arguments = lambda theta: theta[0] * np.arange(1, 351), np.where(weekly, seen, np.nan), [(10, 60)]
    for posterior in (False, True):
        result = run(*arguments, errors=errors.Cumulative(errors.LogNormal()), posterior=posterior)
        assert_allclose(result.stderr, np.sqrt(np.cov(levels.ravel(), aweights=mass, bias=True)), rtol=0.1)


@pytest.mark.parametrize("daily_output", [True, False])
@pytest.mark.slow
def test_dates_that_are_skipped_are_noticed_and_the_advice_works(daily_output):
    read, model = (DAYS < 20) | (DAYS % 5 == 4), errors.Cumulative(errors.Normal())
    seen = pd.Series(np.random.default_rng(1).normal(8 + 0.5 * DAYS, 2).cumsum(), DATES)[read]

    def dated(theta):
        return pd.Series(totals(theta), DATES)

    result = run(dated if daily_output else lambda theta: dated(theta)[read], seen, BOUNDS, errors=model)
    assert codes(result) == ["cumulative"] and "skip some times" in result.warnings[0]
    assert run(dated, seen.reindex(DATES), BOUNDS, errors=model).reliable


@pytest.mark.slow
def test_uneven_collections_with_an_error_each_are_seldom_doubted():
    read, model = (DAYS < 20) | (DAYS % 5 == 4), errors.Cumulative(errors.Normal())
    records = totals([8, 0.5])[read] + np.random.default_rng(1).normal(0, 2, (8, read.sum())).cumsum(1)
    results = [
        run(lambda t: totals(t)[read], pd.Series(y, DATES[read]), BOUNDS, errors=model, budget=25) for y in records
    ]
    assert sum(result.reliable for result in results) >= 6


@pytest.mark.parametrize("as_weights", [False, True])
def test_errors_that_are_given_for_each_row_add_up_across_a_gap(as_weights):
    sigma, read = np.where(DAYS % 7 < 5, 8, 2) * np.exp(-DAYS / 40), READ["weekly"] | (DAYS > 50)
    matrix = (ADDING * sigma**2 @ ADDING.T)[np.ix_(read, read)]
    observed = np.where(read, np.random.default_rng(1).normal(8 + 0.5 * DAYS, sigma).cumsum(), np.nan)
    model, weights = (errors.Normal(1), 1 / sigma) if as_weights else (errors.Normal(sigma), None)
    result = run(totals, observed, BOUNDS, errors=errors.Cumulative(model), weights=weights)
    assert_allclose(result.covariance, np.linalg.inv(DESIGN[read].T @ np.linalg.solve(matrix, DESIGN[read])), rtol=1e-3)


def test_trials_add_up_across_a_gap():
    trials, read = np.where(DAYS % 7 < 6, 100, 3), READ["weekly"]
    seen = np.random.default_rng(1).binomial(trials, 0.3).cumsum()
    model, share = errors.Cumulative(errors.Binomial(trials)), seen[-1] / trials.sum()
    result = run(lambda theta: theta[0] * trials.cumsum(), np.where(read, seen, np.nan), [(0.01, 0.9)], errors=model)
    assert_allclose(
        [result.theta[0], result.stderr[0]], [share, np.sqrt(share * (1 - share) / trials.sum())], rtol=0.01
    )


def test_a_gap_needs_no_sigma_of_its_own():
    gap, seen = np.where(DAYS == 5, np.nan, 1), np.random.default_rng(1).normal(8 + 0.5 * DAYS).cumsum()
    lacking, whole = (
        run(totals, gap * seen, BOUNDS, errors=errors.Cumulative(errors.Normal(sigma))) for sigma in (gap, np.ones(70))
    )
    assert_allclose(lacking.band(prediction=True), whole.band(prediction=True))


def test_totals_that_start_again_are_noticed_and_the_advice_works():
    season, model = DAYS // 14, errors.Cumulative(errors.Normal(2))
    seen = pd.Series(np.random.default_rng(1).normal(8, 2, 70), DATES).groupby(season).cumsum()
    arguments = {"simulate": lambda theta: theta[0] * (DAYS % 14 + 1), "bounds": [(0, 20)], "errors": model}
    result = run(observed=seen, **arguments)
    assert codes(result)[0] == "cumulative" and "'season'" in result.warnings[0]
    mended = run(
        observed=seen.set_axis(pd.MultiIndex.from_arrays([DATES, season], names=["date", "season"])), **arguments
    )
    assert mended.reliable and mended.stderr == pytest.approx(2 / np.sqrt(70), rel=1e-3)


def test_a_balance_that_rises_and_falls_through_zero_does_not_start_again():
    flow, model = np.cos(DAYS / 3), errors.Cumulative(errors.Normal())
    seen = np.random.default_rng(1).normal(8 * flow, 1).cumsum()
    assert run(lambda theta: theta[0] * flow.cumsum(), seen, [(0, 20)], errors=model).reliable


@pytest.mark.slow
def test_a_reading_from_before_does_not_decide_the_proportional_error():
    rises, model = 8 + 0.5 * DAYS, errors.Cumulative(errors.Combined())
    seen = np.random.default_rng(1).normal(rises, 0.15 * rises).cumsum()
    result = run(lambda theta: 5000 + totals(theta), 5000 + seen, BOUNDS, errors=model)
    assert codes(result) == ["cumulative"] and "subtract" in result.warnings[0]
    assert run(totals, seen, BOUNDS, errors=model).reliable


@pytest.mark.parametrize("model", [errors.Cumulative(errors.Normal(1)), errors.Autocorrelated(0.5, 1)])
@pytest.mark.slow
def test_times_that_are_only_in_the_inputs_are_asked_for(model):
    rows = pd.DataFrame({"site": list("abc") * 4, "day": np.repeat([1, 2, 3, 4], 3)})
    options = {"simulate": lambda theta, x: theta[0] * x["day"], "bounds": [(0, 20)], "errors": model, "budget": 200}
    seen = 8.0 * rows.day.to_numpy() + 0.5 * np.random.default_rng(1).standard_normal(12)
    with pytest.warns(UserWarning, match="column 'day' of inputs"):
        assert "unmatched" in codes(run(observed=seen, inputs=rows, **options))
    assert run(observed=pd.Series(seen, pd.MultiIndex.from_frame(rows)), inputs=rows, **options).reliable
    one_site = {"day": [1, 2, 3, 4], "doses": [[], [1], [1, 2], [1, 2, 3]]}
    assert run(observed=seen[::3], inputs=one_site, **options).reliable
