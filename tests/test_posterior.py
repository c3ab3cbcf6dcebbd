"""`posterior=True`, against quadrature on likelihoods that SciPy computes, and with every way of running a study."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import codes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from seeds import usually

import rootcal
from rootcal import errors

pytestmark = pytest.mark.slow
TIME = np.arange(12.0)
BOX = {"level": (0, 60), "rate": (0, 3)}
SEEN = np.array([8.3, 10.3, 19.0, 16.0, 15.6, 19.8])


def rise(theta):
    return theta["level"] * -np.expm1(-theta["rate"] * np.array([1, 2, 3, 4, 5, 7]))


def fit(simulate=rise, observed=SEEN, bounds=BOX, budget=80, **options):
    options = {"errors": errors.Normal(2.5), "seed": 0, "progress": False, "posterior": True} | options
    return rootcal.calibrate(simulate, observed, bounds, budget=budget, **options)


def middles(low, high, count=120):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def assert_matches(draws, grids, log_density, within=0.06):
    """Each of `draws` has the marginal that the midpoint rule gives on the even `grids`."""
    logs = log_density(*np.meshgrid(*grids, indexing="ij", sparse=True))
    mass = np.exp(logs - logs.max())
    for axis, (values, grid) in enumerate(zip(draws, grids, strict=True)):
        marginal = np.moveaxis(mass, axis, 0).reshape(len(grid), -1).sum(1)
        ours = (np.ravel(values)[:, None] <= grid + (grid[1] - grid[0]) / 2).mean(0)
        assert_allclose(ours, marginal.cumsum() / marginal.sum(), atol=within)


def assert_rise(result, allowed=lambda level, rate: True, within=0.06):
    def log_density(level, rate):
        means = rise({"level": level[..., None], "rate": rate[..., None]})
        return np.where(allowed(level, rate), stats.norm(means, 2.5).logpdf(SEEN).sum(-1), -np.inf)

    assert result.reliable, result.warnings
    assert_matches(result.sample(4000, 0).T, [middles(0, 60, 300), middles(0, 3, 300)], log_density, within)


def decay(rate):
    return 30 * np.exp(-np.asarray(rate)[..., None] * TIME / 4)


def autoregression(y, mean, rho, sigma):
    z = y - mean
    later = stats.norm(rho * z[..., :-1], sigma * np.sqrt(1 - rho**2)).logpdf(z[..., 1:])
    return np.concatenate([np.broadcast_to(stats.norm(0, sigma).logpdf(z[..., :1]), (*later.shape[:-1], 1)), later], -1)


COUNTS = np.array([34, 17, 25, 12, 19, 6, 11, 9, 2, 6, 4, 1.0])
LOG_SIGMA = {"sigma": (np.log, middles(-3, 4))}
MODELS = {  # the model, its unknowns with their scales and grids, and the log density of each value
    "least squares": (None, LOG_SIGMA, lambda m, s: stats.norm(m, np.exp(s)).logpdf(COUNTS)),
    "log-normal": (errors.LogNormal(), LOG_SIGMA, lambda m, s: stats.lognorm(np.exp(s), scale=m).logpdf(COUNTS)),
    "Student": (errors.StudentT(3), LOG_SIGMA, lambda m, s: stats.t(3, m, np.exp(s)).logpdf(COUNTS)),
    "Poisson": (errors.Poisson(), {}, lambda m: stats.poisson(m).logpmf(COUNTS)),
    "binomial": (errors.Binomial(400), {}, lambda m: stats.binom(400, m / 400).logpmf(COUNTS)),
    "negative binomial": (
        errors.NegativeBinomial(),
        {"size": (np.log, middles(-5, 14))},
        lambda m, k: stats.nbinom(np.exp(k), np.exp(k) / (np.exp(k) + m)).logpmf(COUNTS),
    ),
    "autocorrelated": (
        errors.Autocorrelated(),
        {"rho": (np.asarray, middles(-np.tanh(2.5), np.exp(-1 / 11), 60)), "sigma": (np.log, middles(0, 4, 60))},
        lambda m, rho, s: autoregression(COUNTS, m, rho, np.exp(s)),
    ),
}


@pytest.mark.parametrize("name", MODELS)
@usually
def test_every_error_model_with_its_unknowns_and_a_prior_on_a_log_scale(name):
    (model, unknowns, log_likelihood), prior = MODELS[name], stats.gamma(3, scale=0.2)
    options = {"errors": model, "priors": {"rate": prior} if model else None}
    result = fit(lambda t: decay(t["rate"]), COUNTS, {"rate": rootcal.Log(0.2, 5)}, 50, **options)

    def log_density(log_rate, *others):
        total = log_likelihood(decay(np.exp(log_rate)), *(other[..., None] for other in others)).sum(-1)
        return total + (prior.logpdf(np.exp(log_rate)) + log_rate if model else 0)

    assert list(result.posterior) == ["rate", *unknowns] and not any("posterior" in code for code in codes(result))
    draws = [np.log(result.posterior["rate"]), *(to(result.posterior[key]) for key, (to, _) in unknowns.items())]
    assert_matches(draws, [middles(*np.log([0.2, 5])), *(grid for _, grid in unknowns.values())], log_density)


@usually
def test_series_have_their_own_scales_and_bands_are_those_of_students_t():
    rng, x = np.random.default_rng(1), np.arange(8.0)
    seen = {"a": np.where(x < 7, 2 * x + rng.normal(0, 1, 8), np.nan), "b": 3 + rng.normal(0, 0.1, 8)}
    bounds = {"slope": (0, 4), "sigma_b": (0, 6), "fixed": 1}
    result = fit(lambda t: {"a": t["slope"] * x, "b": t["sigma_b"] + 0 * x}, seen, bounds, 70, errors=errors.Normal())
    assert list(result.posterior) == [*bounds, "sigma_a", "error_sigma_b"] and result.reliable
    assert {draws.shape for draws in result.posterior.values()} == {(1, 4000)} and result.stderr[2] == 0
    (slope,), (squares,), *_ = np.linalg.lstsq(x[:7, None], seen["a"][:7])
    for prediction in (False, True):
        scale = np.sqrt(squares / 6 * (49 / np.sum(x[:7] ** 2) + prediction))
        ends = [end["a"][-1] for end in result.band(0.8, prediction=prediction)]
        assert_allclose(stats.t(6, 7 * slope, scale).cdf(ends), [0.1, 0.9], atol=0.025)
    level = stats.t(7, seen["b"].mean(), stats.sem(seen["b"]))
    assert_allclose(level.cdf(result.interval(0.8)[1]), [0.1, 0.9], atol=0.025)
    assert_allclose(result.stderr[1], level.std(), rtol=0.1)
    assert_allclose(result.covariance.diagonal(), result.stderr**2)
    assert_allclose(result.theta[:2], [slope, seen["b"].mean()], rtol=1e-3)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.integers(2, 20), st.floats(-6, -1), st.integers(0, 10**6))
def test_a_linear_model_has_the_normal_posterior_of_least_squares(d, spare, log_sigma, seed):
    rng, sigma = np.random.default_rng(seed), 10**log_sigma
    slopes = np.vstack([np.eye(d), 3 * rng.standard_normal((spare, d))])
    seen = rng.normal(slopes @ rng.uniform(-1, 1, d), sigma)
    result = fit(lambda t: slopes @ t, seen, [(-2, 2)] * d, 25 * (d + 2), errors=errors.Normal(sigma), seed=seed)
    whitened = (result.sample(4000, 0) - np.linalg.lstsq(slopes, seen)[0]) @ np.linalg.qr(slopes, "r").T / sigma
    assert stats.kstest(whitened, stats.norm.cdf).statistic.max() < 0.06
    assert not any("posterior" in code for code in codes(result))


@usually
def test_a_forecast_follows_a_parameter_that_the_data_do_not_see():
    def simulate(t):
        return [t["a"], t["a"], np.exp(t["a"] + 2 * np.sin(t["b"]))]

    result = fit(simulate, [1, 1.2, np.nan], {"a": (-9, 9), "b": (0, 6)}, errors=errors.Normal(0.3))
    rng = np.random.default_rng(0)
    exact = simulate({"a": rng.normal(1.1, 0.3 / np.sqrt(2), 10**5), "b": rng.uniform(0, 6, 10**5)})[2]
    assert_allclose([(exact < end[2]).mean() for end in result.band(0.8)], [0.1, 0.9], atol=0.025)
    assert result.reliable and "b follows its prior" in str(result)


@usually
def test_an_integer_gives_each_value_its_share():
    def simulate(t):
        return t["level"] * stats.gamma.cdf(TIME, t["stages"])

    seen = simulate({"level": 5, "stages": 3.5}) + np.random.default_rng(0).normal(0, 1, 12)
    result = fit(simulate, seen, {"stages": rootcal.Integer(3, 9), "level": (0, 10)}, errors=errors.Normal(1))

    def log_density(stages, level):
        return stats.norm(simulate({"stages": stages[..., None], "level": level[..., None]})).logpdf(seen).sum(-1)

    assert result.reliable and result.posterior["stages"].dtype.kind == "i"
    assert_matches(result.posterior.values(), [np.arange(3, 10), middles(0, 10)], log_density)


def test_few_whole_numbers_are_all_run_and_need_no_more():
    result = fit(lambda t: t[0] + t[1] * TIME[:3], [1, 2, 3.5], [rootcal.Integer(0, 3)] * 2, errors=errors.Normal(1))
    assert result.reliable and result.runs <= 17
    assert_matches(
        result.posterior.values(),
        [np.arange(4)] * 2,
        lambda a, b: stats.norm(a[..., None] + b[..., None] * TIME[:3]).logpdf([1, 2, 3.5]).sum(-1),
    )


@usually
def test_two_narrow_modes_get_their_shares():
    result = fit(lambda t: [t[0] ** 2, t[1]], [4, 0], [(-3, 4), (-1, 1)], 120, errors=errors.Normal(0.01))
    assert result.reliable and "two modes, 50% each" in str(result)
    assert_allclose((result.posterior["theta0"] > 0).mean(), 0.5, atol=0.04)
    assert_allclose(abs(result.posterior["theta0"]).std(), 0.01 / 4, rtol=0.1)


@usually
def test_descents_that_each_find_a_new_mode_are_not_enough():
    result = fit(np.sin, [0, 0], [(0, 30)] * 2, 100, errors=errors.Normal(0.01))
    assert "posterior-modes" in codes(result) and not result.reliable


@usually
def test_the_posterior_ends_where_runs_fail():
    def works(level, rate):
        return level + 10 * rate < 27

    result = fit(lambda t: rise(t) if works(**t) else None, budget=200)
    assert_rise(result, works, within=0.08)
    assert "it ends where runs fail" in " ".join(str(result).split()) and codes(result) == ["failed-runs"]


@usually
def test_accidents_leave_no_holes_and_do_not_fail_the_check():
    chance = np.random.default_rng(0)
    result = fit(lambda t: rise(t) if chance.random() > 0.3 else None, budget=200, noisy=False)
    assert_rise(result)
    assert "where runs fail" not in " ".join(str(result).split())


def test_batches_resume_from_a_journal_to_the_same_draws(tmp_path):
    calls = []

    def simulate(theta):
        calls.append(tuple(theta.values()))
        if len(calls) == stop:
            raise KeyboardInterrupt
        return rise(theta)

    options, stop = {"batch": 4, "noisy": False, "budget": 100}, 0
    whole = fit(simulate, **options)
    assert_rise(whole)
    calls, stop = [], 62
    assert "stopped" in codes(fit(simulate, journal=tmp_path / "a.db", **options))
    resumed = fit(simulate, journal=tmp_path / "a.db", **options)
    for same in (resumed, rootcal.load(tmp_path / "a.db"), pickle.loads(pickle.dumps(whole))):
        assert_array_equal(same.posterior["rate"], whole.posterior["rate"])
        assert str(same) == str(whole)
    assert_allclose(same.band(), whole.band())
    assert len(calls) == 101


@pytest.mark.parametrize("how", ["reuse", "journal"])
@usually
def test_the_advice_of_an_ordinary_fit_goes_on_from_its_runs(how, tmp_path):
    calls = []

    def simulate(theta):
        calls.append(tuple(theta.values()))
        return rise(theta)

    journal = {"journal": tmp_path / "a.db"} if how == "journal" else {}
    first = fit(simulate, budget=45, posterior=False, noisy=False, **journal)
    assert first.posterior is None and not first.reliable and "posterior=True" in first.warnings[0]
    assert_rise(fit(simulate, budget=100 if journal else 55, noisy=False, **journal or {"reuse": first}))
    assert len(calls) == 100 and len(set(calls)) == 96  # four stored runs are made again


@usually
def test_asynchronous_workers_stop_early_once_the_check_passes(capsys):
    with ThreadPoolExecutor(4) as pool:
        result = fit(budget=2000, early_stop=True, executor=pool, asynchronous=True, batch=4, progress=True)
    assert_rise(result)
    assert result.runs < 300 and "confirmed" in result.stopped
    shown = capsys.readouterr().err
    assert "searching for the best fit" in shown and "checking the posterior" in shown


@usually
def test_a_study_with_rows_of_inputs():
    days = np.array([1, 2, 3, 4, 5, 7])
    options = {"inputs": days, "errors": errors.Normal(2.5), "noisy": False, "seed": 0, "posterior": True}
    study = rootcal.Study(SEEN, BOX, budget=480, **options)
    while runs := study.ask():
        for run in runs:
            study.tell(run, run.theta["level"] * -np.expm1(-run.theta["rate"] * run.x))
    assert_rise(study.result())


def test_exact_data_of_unknown_error_give_a_point():
    result = fit(observed=rise({"level": 20, "rate": 0.5}), errors=None)
    assert_allclose(result.interval(), [[20, 20], [0.5, 0.5]], rtol=1e-5)


@usually
def test_fresh_runs_catch_what_the_metamodel_cannot_follow():
    result = fit(lambda t: rise(t) + 4 * np.sin(1e4 * t["level"] * TIME[1:7]), budget=120)
    assert "posterior-check" in codes(result) and not result.reliable
    assert "failed its check" in str(result) and "more runs" in " ".join(str(result).split())


@usually
def test_a_short_search_and_a_missing_check_are_named():
    assert codes(fit(budget=24))[0] == "posterior-modes"
    with pytest.warns(UserWarning, match="not reliable"):
        unchecked = fit(budget=0, reuse=fit(budget=60, posterior=False))
        assert unchecked.sample(5).shape == (5, 2) and "Too few fresh runs" in str(unchecked)


@pytest.mark.parametrize("how", ["reuse", "journal"])
@usually
def test_the_runs_that_a_warning_asks_for_are_enough(how, tmp_path):
    journal = {"journal": tmp_path / "a.db"} if how == "journal" else {}
    first = fit(budget=24, **journal)
    more = int(re.search(r"about (\d+) more runs", first.warnings[0])[1])
    assert more < 150
    assert_rise(fit(budget=more + 24 * bool(journal), **journal or {"reuse": first}))


@usually
def test_large_batches_leave_room_for_enough_descents():
    assert_rise(fit(budget=200, batch=16))


@pytest.mark.parametrize("seed", range(3))
@usually
def test_an_early_stop_waits_for_a_long_low_tail(seed):
    result = fit(bounds=BOX | {"rate": (0, 20)}, budget=200, early_stop=True, seed=seed)
    level, rate = np.meshgrid(middles(0, 60, 300), middles(0, 20, 400))
    mass = stats.norm(rise({"level": level[..., None], "rate": rate[..., None]}), 2.5).pdf(SEEN).prod(-1)
    assert_allclose((result.posterior["rate"] > 3).mean(), mass[rate > 3].sum() / mass.sum(), atol=0.015)


@usually
def test_a_band_that_the_runs_cannot_give_stays_in_range_and_warns():
    def simulate(t):
        return np.r_[rise(t), t["level"] * np.exp(-(((np.arange(20) - t["when"]) / 0.5) ** 2))]

    result = fit(simulate, np.r_[SEEN, [np.nan] * 20], BOX | {"when": (0, 19)}, 120)
    with pytest.warns(UserWarning, match="band is rough"):
        low, high = result.band()
    assert low.min() >= 0 and high.max() < 60


def test_a_misfit_stays_unreliable():
    assert codes(fit(errors=errors.Normal(0.5))) == ["misfit"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "root", "errors": None}, "needs the vector method"),
        ({"observed": [1.0], "errors": None}, "too few to estimate"),
        ({"posterior": "yes"}, "posterior must be"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        fit(**options)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("sigma", [0.6, 1.0])
def test_a_narrow_mode_beside_a_plateau_has_its_weight_or_is_doubted(seed, sigma):
    times, places = np.linspace(0, 10, 41), middles(0, 30, 3000)

    def bump(place):
        return 2.5 * np.exp(-(((times - place) / 0.3) ** 2))

    seen = 3 + bump(2) + sigma * np.random.default_rng(seed).standard_normal(41)
    result = fit(lambda t: t[1] + bump(t[0]), seen, [(0, 30), (0, 6)], 200, errors=errors.Normal(sigma), seed=seed)
    mass = np.exp(-41 * (seen - bump(places[:, None])).var(1) / 2 / sigma**2)  # the level is integrated out
    ours, exact = (abs(result.posterior["theta0"] - 2) < 0.6).mean(), mass[abs(places - 2) < 0.6].sum() / mass.sum()
    assert not result.reliable or abs(ours - exact) < 0.2
