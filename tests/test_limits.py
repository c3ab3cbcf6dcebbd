"""Censored values, running totals, combined errors and known covariances, against their likelihoods written out."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import OBSERVED, codes, line, run
from numpy.testing import assert_allclose
from scipy import optimize, stats
from seeds import usually
from statsmodels.tools.numdiff import approx_hess

import rootcal
from rootcal import errors

TIMES, TRUTH, BOUNDS = np.linspace(0, 14, 60), np.array([40, 0.25]), [(5, 100), (0.02, 1)]
MATRIX = 4 * (0.4 + 0.6 * np.eye(60))


def decay(theta):
    return theta[0] * np.exp(-theta[1] * TIMES)


def totals(theta):
    return decay(theta).cumsum()


def censored(distribution, below=-np.inf, above=np.inf):
    def log_likelihood(y, mean, *scales):
        found = distribution(mean, *scales)
        exact = found.logpmf(y) if hasattr(found, "logpmf") else found.logpdf(y)
        return np.where(y <= below, found.logcdf(below), np.where(y >= above, found.logsf(above - 1e-9), exact)).sum()

    return log_likelihood


def on_increments(log_likelihood):
    return lambda y, mean, *scales: log_likelihood(np.diff(y, prepend=0), np.diff(mean, prepend=0), *scales)


def lognormal(mean, sigma):
    return stats.lognorm(sigma, scale=mean)


def combined(mean, additive, proportional):
    return stats.norm(mean, np.hypot(additive, proportional * mean))


def overdispersed(mean, size):
    return stats.nbinom(size, size / (size + mean))


def case(model, distribution, scales=(), below=-np.inf, above=np.inf):
    """The model, the simulator, how data are drawn, their log likelihood, and the true values of its unknowns."""
    adds = isinstance(model, errors.Cumulative)

    def draw(rng):
        y = distribution(decay(TRUTH), *scales).rvs(random_state=rng).astype(float)
        return y.cumsum() if adds else y

    log_likelihood = censored(distribution, below, above)
    return model, totals if adds else decay, draw, on_increments(log_likelihood) if adds else log_likelihood, scales


CASES = {
    "below": case(errors.Censored(errors.LogNormal(), below=5), lognormal, [0.3], below=5),
    "both": case(errors.Censored(errors.Normal(), 6, 25), stats.norm, [2], 6, 25),
    "each": case(errors.Censored(errors.Normal(2), 3 + TIMES / 3), lambda m: stats.norm(m, 2), below=3 + TIMES / 3),
    "counts": case(errors.Censored(errors.Poisson(), 4, 30), stats.poisson, (), 4, 30),
    "combined": case(errors.Combined(), combined, [0.7, 0.15]),
    "combined and known": case(errors.Combined(0.7, 0.15), lambda m: combined(m, 0.7, 0.15)),
    "combined and censored": case(
        errors.Censored(errors.Combined(0.7), 2), lambda m, p: combined(m, 0.7, p), [0.15], 2
    ),
    "totals": case(errors.Cumulative(errors.Poisson()), stats.poisson),
    "overdispersed totals": case(errors.Cumulative(errors.NegativeBinomial()), overdispersed, [5]),
    "normal totals": case(errors.Cumulative(errors.Normal()), stats.norm, [2]),
    "covariance": (
        errors.Normal(covariance=MATRIX),
        decay,
        lambda rng: rng.multivariate_normal(decay(TRUTH), MATRIX, method="cholesky"),
        lambda y, mean: -(y - mean) @ np.linalg.solve(MATRIX, y - mean) / 2,
        (),
    ),
}


def maximised(name, seen):
    _, simulate, _, log_likelihood, scales = CASES[name]

    def cost(relative):
        return -log_likelihood(seen, simulate(relative[:2] * TRUTH), *relative[2:] * np.array(scales))

    best = optimize.minimize(cost, np.ones(2 + len(scales)), method="Nelder-Mead", options={"xatol": 1e-4}).x
    return best[:2] * TRUTH, np.sqrt(np.linalg.inv(approx_hess(best, cost)).diagonal()[:2]) * TRUTH


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@usually
def test_the_fit_is_that_of_the_likelihood_and_the_posterior_agrees(name, tmp_path):
    model, simulate, draw, *_ = CASES[name]
    theta, stderr = maximised(name, seen := draw(np.random.default_rng(0)))
    result = run(simulate, seen, BOUNDS, errors=model, journal=tmp_path / "a.db")
    assert result.reliable and (abs(result.theta - theta) < 0.05 * stderr).all()
    assert_allclose(result.stderr, stderr, rtol=0.08)  # ours allow for the fitted values, as n - 2 does
    assert str(rootcal.load(tmp_path / "a.db")) == str(pickle.loads(pickle.dumps(result))) == str(result)
    assert run(simulate, seen, BOUNDS, errors=model, journal=tmp_path / "a.db").runs == 40
    whole = run(simulate, seen, BOUNDS, errors=model, reuse=result, posterior=True, budget=50)
    assert whole.reliable and (abs(np.median(whole.sample(2000, 0), 0) - theta) < 0.35 * stderr).all()
    assert_allclose(whole.stderr, stderr, rtol=0.17)
    assert_allclose(*(np.diff(each.band(prediction=True), axis=0).mean() for each in (whole, result)), rtol=0.1)
    assert len(result.plot("residuals").axes) == 4 and len(result.plot().axes) == 3


@pytest.mark.parametrize("name", ["below", "combined", "totals", "normal totals", "covariance"])
@pytest.mark.slow
@usually
def test_intervals_and_forecasts_hold(name):
    model, simulate, draw, *_ = CASES[name]
    held = []
    for seed in range(16):
        seen = draw(np.random.default_rng(seed))
        result = run(simulate, np.where(TIMES < 10, seen, np.nan), BOUNDS, errors=model, budget=30, seed=seed)
        checks = (
            (result.interval().T, TRUTH),
            (np.array(result.band(prediction=True))[:, TIMES >= 10], seen[TIMES >= 10]),
        )
        held.append([result.reliable, *(np.mean((low <= y) & (y <= high)) for (low, high), y in checks)])
    assert (np.mean(held, 0) >= 0.85).all()


@pytest.mark.parametrize("name", ["counts", "totals", "combined and known"])
@pytest.mark.slow
@usually
def test_they_work_with_a_noisy_simulator(name):
    model, simulate, draw, *_ = CASES[name]
    theta, stderr = maximised(name, seen := draw(np.random.default_rng(0)))

    def noisy(theta, rng):
        found = decay(theta) * (1 + 0.05 * rng.standard_normal(60))
        return found.cumsum() if simulate is totals else found

    for posterior in (False, True):
        result = run(noisy, seen, BOUNDS, errors=model, budget=180, posterior=posterior)
        assert result.reliable and (abs(result.theta - theta) < 0.4 * stderr).all()
        assert_allclose(result.stderr, stderr, rtol=0.2)


@usually
def test_a_future_total_starts_from_the_last():
    seen = np.where(TIMES < 5, CASES["totals"][2](np.random.default_rng(0)), np.nan)
    result, first = run(totals, seen, BOUNDS, errors=errors.Cumulative(errors.Poisson())), np.isfinite(seen).sum()
    ends = np.array(result.band(prediction=True))[:, first] - seen[first - 1]
    assert_allclose(ends, stats.poisson(decay(result.theta)[first]).interval(0.95), atol=1)


def test_a_forecast_has_its_own_weights():
    seen = np.where(np.arange(10) < 7, OBSERVED, np.nan)
    result = run(observed=seen, weights=1 / np.arange(1, 11), errors=errors.Normal(0.1))
    for each in (result, pickle.loads(pickle.dumps(result))):
        wide, narrow = (np.diff(each.band(prediction=new), axis=0)[0] for new in (True, False))
        assert_allclose(np.sqrt(wide**2 - narrow**2), 3.92 * 0.1 * np.arange(1, 11), rtol=1e-3)


@pytest.mark.parametrize("model", [errors.Poisson(), errors.NegativeBinomial(), errors.Autocorrelated(), None])
@pytest.mark.slow
@usually
def test_running_totals_are_recognised(model):
    for seed in range(3):
        result = run(totals, CASES["totals"][2](np.random.default_rng(seed)), BOUNDS, errors=model, budget=60)
        assert "cumulative" in codes(result) and "Autocorrelated" not in " ".join(result.warnings)


@pytest.mark.slow
@usually
def test_counts_that_grow_fast_are_not_taken_for_totals():
    def growth(theta):
        return theta[0] * np.exp(theta[1] * np.arange(12))

    for seed in range(8):
        seen = np.random.default_rng(seed).poisson(growth([30, 0.4]))
        assert not run(growth, seen, BOUNDS, errors=errors.Poisson(), budget=45).warnings


def test_values_below_a_limit_may_be_given_as_anything_below_it():
    seen = CASES["below"][2](np.random.default_rng(0))
    coded = [run(decay, np.where(seen < 5, code, seen), BOUNDS, errors=CASES["below"][0]) for code in (0, 5, -999)]
    assert coded[0].reliable and len(set(map(str, coded))) == 1
    with pytest.raises(ValueError, match="Censored"):
        run(decay, np.where(seen < 5, 0, seen), BOUNDS, errors=errors.LogNormal())


@pytest.mark.parametrize("others", [5, -999])
def test_a_code_for_a_missing_value_is_not_taken_as_censored(others):
    seen = CASES["below"][2](np.random.default_rng(0))
    seen = np.where(np.arange(60) == 3, -999, np.where(seen < 5, others, seen))
    assert codes(run(decay, seen, BOUNDS, errors=CASES["below"][0]))[0] == "missing-code"


RELATIVE = decay(TRUTH) * np.exp(0.1 * np.random.default_rng(1).standard_normal(60))
ABSOLUTE = np.random.default_rng(1).normal(decay(TRUTH), 0.7)
COUNTED = np.random.default_rng(0).poisson(decay(TRUTH))
UNSTATED = {
    "at the limit": (RELATIVE.clip(5), errors.LogNormal(), {"below": 5}),
    "no error model": (ABSOLUTE.clip(8), None, {"below": 8}),
    "off the scale": (ABSOLUTE.clip(None, 25), None, {"above": 25}),
    "as 0": (ABSOLUTE * (ABSOLUTE > 3), errors.Normal(), {"below": ABSOLUTE[ABSOLUTE > 3].min()}),
    "as half": (np.where(RELATIVE < 4, 2, RELATIVE), errors.LogNormal(), {"below": RELATIVE[RELATIVE > 4].min()}),
    "small counts as 0": (COUNTED * (COUNTED >= 5), errors.NegativeBinomial(), {"below": 5}),
    "a second limit": (RELATIVE.clip(3, 25), errors.Censored(errors.LogNormal(), below=3), {"above": 25}),
    "stated too low": (RELATIVE.clip(3), errors.Censored(errors.LogNormal(), below=0.3), {"below": 3}),
}


@pytest.mark.parametrize("name", UNSTATED)
@pytest.mark.slow
@usually
def test_a_limit_that_was_not_stated_is_noticed_and_the_advice_works(name):
    seen, model, limit = UNSTATED[name]
    result, [(side, value)] = run(decay, seen, BOUNDS, errors=model), limit.items()
    assert codes(result) == ["censored"] and f"{side}={value:.7g})" in result.warnings[0] and not result.reliable
    model = model if isinstance(model, errors.Censored) else errors.Censored(model or errors.Normal())
    mended = run(decay, seen, BOUNDS, errors=replace(model, **limit), budget=50)
    assert mended.reliable and (abs(mended.theta - TRUTH) < 2.5 * mended.stderr).all()


@pytest.mark.parametrize("model", [errors.Autocorrelated(), errors.Normal(covariance=MATRIX / 8)])
def test_with_correlated_errors_the_times_near_a_limit_are_left_out(model):
    seen = np.random.default_rng(0).multivariate_normal(decay(TRUTH), MATRIX / 8, method="cholesky").clip(5)
    result = run(decay, seen, BOUNDS, errors=model)
    assert codes(result) == ["censored"] and "make NaN" in result.warnings[0]
    mended = run(decay, np.where(decay(result.theta) < 8, np.nan, seen), BOUNDS, errors=model)
    assert mended.reliable and (abs(mended.theta - TRUTH) < 2.5 * mended.stderr).all()


@pytest.mark.parametrize("step", [1, 5])
def test_rounding_is_not_taken_for_a_limit(step):
    def levelling(theta):
        return 11 + 40 * np.exp(-theta[0] * TIMES) + theta[1]

    for seed in range(3):
        seen = np.random.default_rng(seed).normal(levelling([0.6, 3]), step / 5)
        assert "censored" not in codes(run(levelling, step * (seen / step).round(), [(0.1, 2), (0, 9)], budget=30))


def test_probabilities_are_told_from_counts():
    result = run(lambda theta: line(theta) / 30, OBSERVED.round(), errors=errors.Binomial(30))
    assert codes(result) == ["probabilities"] and "Return expected counts" in result.warnings[0]


def test_a_covariance_covers_repeats_series_and_labels():
    matrix, design = MATRIX[:10, :10] / 40 + np.diag(np.arange(10) / 20), np.vander(np.arange(10), 2, increasing=True)
    seen, names = OBSERVED + 0.3 * np.random.default_rng(0).standard_normal(10), list("abcdefghij")
    covariance = np.linalg.inv(design.T @ np.linalg.solve(matrix, design))
    for observed, simulate, given in [
        ([seen, seen], line, 2 * matrix),
        (pd.Series(seen, names), line, pd.DataFrame(matrix, names, names).iloc[::-1, ::-1]),
        ({"x": seen[:4], "y": seen[4:]}, lambda t: {"y": line(t)[4:], "x": line(t)[:4]}, matrix),
    ]:
        result = run(simulate, observed, errors=errors.Normal(covariance=given))
        assert_allclose(result.theta, covariance @ design.T @ np.linalg.solve(matrix, seen), rtol=1e-4)
        assert_allclose(result.covariance, covariance, rtol=1e-3)
        assert result.plot("residuals").axes


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (errors.Censored(errors.Normal(), below=[1, 2]), "below has shape"),
        (errors.Censored(errors.Normal()), "needs a limit"),
        (errors.Censored(errors.Normal(), 5, 3), "less than"),
        (errors.Censored(errors.Normal(), below=99), "0 uncensored values"),
        (errors.Censored(errors.Autocorrelated(), 3), "independent"),
        (errors.Censored(errors.Cumulative(errors.Normal()), 3), "must be the outermost"),
        (errors.Cumulative(errors.Poisson()), "falls by 1 at position 5"),
        (errors.Cumulative(errors.Simulated()), "no wrapper"),
        (errors.Cumulative(errors.Normal(covariance=np.eye(10))), "cannot be wrapped"),
        (errors.Censored(errors.Normal(), below=np.arange(10) < 3), "looks like a flag"),
        (errors.Combined(0, 0), "some variance"),
        (errors.Combined(-1), "not negative"),
        (errors.Normal(covariance=np.ones((10, 10))), "not positive definite"),
        (errors.Normal(covariance=np.tri(10)), "not symmetric"),
        (errors.Normal(covariance=np.eye(9)), "has shape"),
        (errors.Normal(1, np.eye(10)), "not both"),
    ],
)
def test_bad_values_are_refused_before_any_run(model, words):
    with pytest.raises(ValueError, match=words):
        run(lambda theta: pytest.fail("it ran"), [1, 2, 3, 4, 5, 4, 6, 7, 8, 9], errors=model)


def test_a_covariance_for_a_whole_table_asks_for_it_to_be_stacked():
    table = pd.DataFrame({"u": OBSERVED, "v": OBSERVED}, pd.date_range("2024", periods=10))
    matrix = pd.DataFrame(np.eye(20), table.stack().index, table.stack().index)
    with pytest.raises(ValueError, match="stack it"):
        run(lambda theta: pytest.fail("it ran"), table, errors=errors.Normal(covariance=matrix))


def test_a_value_at_its_limit_survives_rounding():
    seen, model = CASES["below"][2](np.random.default_rng(0)).clip(4.9), errors.Censored(errors.LogNormal(), below=4.9)
    single, double = (run(decay, seen.astype(kind), BOUNDS, errors=model) for kind in ("f4", "f8"))
    assert_allclose(single.theta, double.theta, rtol=1e-4)
    assert f"{np.sum(seen == 4.9)} of them censored" in str(single)


def test_a_zero_before_the_dose_does_not_switch_off_the_additive_error():
    seen = CASES["combined"][2](np.random.default_rng(0))
    plain = run(decay, seen, BOUNDS, errors=errors.Combined())
    dosed = run(lambda theta: np.r_[[0] * 20, decay(theta)], np.r_[[0] * 20, seen], BOUNDS, errors=errors.Combined())
    assert_allclose([dosed.errors.additive, *dosed.theta], [plain.errors.additive, *plain.theta], rtol=0.02)


@usually
def test_totals_are_recognised_with_a_correction_or_across_a_new_year():
    seen, weeks = CASES["totals"][2](np.random.default_rng(0))[:30], pd.Index(np.r_[40:53, 1:18], name="week")
    for observed in (np.where(np.arange(30) == 12, seen[11] - 1, seen), pd.Series(seen, weeks)):
        assert "cumulative" in codes(run(lambda theta: totals(theta)[:30], observed, BOUNDS, errors=errors.Poisson()))


def test_totals_that_start_late_need_their_empty_rows():
    seen = pd.Series(CASES["normal totals"][2](np.random.default_rng(0)), TIMES)[15:]
    options = {"bounds": BOUNDS, "errors": CASES["normal totals"][0]}
    assert "cumulative" in codes(run(lambda theta: pd.Series(totals(theta), TIMES), seen, **options))
    assert run(lambda theta: pd.Series(totals(theta), TIMES), seen.reindex(TIMES), **options).reliable


@pytest.mark.slow
@usually
def test_a_few_doubling_counts_need_strong_evidence_to_be_called_totals():
    def doubling(theta):
        return theta[0] * np.exp(theta[1] * np.arange(7))

    data = [np.random.default_rng(seed).poisson(doubling([6, 0.7])) for seed in range(20)]
    results = [run(doubling, seen, BOUNDS, errors=errors.NegativeBinomial(10), budget=25) for seen in data]
    assert not any("cumulative" in codes(result) for result in results)


@pytest.mark.slow
@usually
def test_a_few_doubling_totals_do_not_pass_without_a_word():
    def so_far(theta):
        return (theta[0] * np.exp(theta[1] * np.arange(7))).cumsum()

    data = [np.random.default_rng(seed).poisson(6 * np.exp(0.7 * np.arange(7))).cumsum() for seed in range(10)]
    results = [run(so_far, seen, BOUNDS, errors=errors.Poisson(), budget=30) for seen in data]
    asked = [result for result in results if codes(result) == ["maybe-totals"]]
    assert len(asked) >= 8 and all(result.reliable and "errors.Cumulative(" in str(result) for result in asked)


@usually
def test_an_unknown_sigma_widens_the_error_of_a_mostly_censored_mean():
    seen = np.random.default_rng(0).standard_normal(300)
    result = run(lambda theta: np.full(300, theta[0]), seen, [(-5, 5)], errors=errors.Censored(errors.Normal(), 1))

    def cost(at):
        return -censored(stats.norm, below=1)(seen, *at)

    hessian = approx_hess(optimize.minimize(cost, [0, 1], method="Nelder-Mead").x, cost)
    assert_allclose(result.stderr, np.sqrt(np.linalg.inv(hessian)[0, 0]), rtol=0.1)
    assert result.stderr > 1.5 / np.sqrt(hessian[0, 0])  # which it would be if sigma were known
