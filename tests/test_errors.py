"""Error models, priors, samples and bands, through the public interface."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from conftest import BOUNDS, OBSERVED, codes, line, noisy_line, run, story
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import curve_fit, minimize
from seeds import usually

import rootcal
from rootcal import errors

X = np.linspace(0, 4, 40)
DESIGN, BOX = sm.add_constant(X), [(0, 6), (-2, 2)]


def growth(theta):
    return np.exp(DESIGN @ theta)


def drawn(seed=0):
    return np.random.default_rng(seed)


def agrees(result, theta, stderr, rtol=0.02):
    assert result.reliable, result
    assert_allclose((result.theta - theta) / stderr, 0, atol=0.05)
    assert_allclose(result.stderr, stderr, rtol=rtol)


@usually
def test_counts_agree_with_statsmodels():
    counts = drawn().negative_binomial(5, 5 / (5 + growth([3, -0.9])))
    theirs = sm.GLM(counts, DESIGN, sm.families.NegativeBinomial(alpha=1 / 5)).fit()
    agrees(run(growth, counts, BOX, errors=errors.NegativeBinomial(5), budget=60), theirs.params, theirs.bse)
    theirs = sm.NegativeBinomial(counts, DESIGN).fit(disp=0)
    result = run(growth, counts, BOX, errors=errors.NegativeBinomial(), budget=60)
    agrees(result, theirs.params[:2], theirs.bse[:2], rtol=0.15)
    assert_allclose(result.errors.size, 1 / theirs.params[2], rtol=0.3)

    trials = drawn().integers(1, 30, 40)
    hits = drawn().binomial(trials, 1 / (1 + growth([2, -1.2])))
    theirs = sm.GLM(np.c_[trials - hits, hits], DESIGN, sm.families.Binomial()).fit()
    result = run(lambda t: trials / (1 + growth(t)), hits, BOX, errors=errors.Binomial(trials), budget=60)
    agrees(result, theirs.params, theirs.bse)
    assert (result.band(prediction=True)[1] <= trials).all()


@usually
def test_autocorrelation_spans_gaps_and_uneven_dates():
    days = np.sort(drawn().choice(90, 40, replace=False))
    covariance = 0.3**2 * 0.8 ** abs(np.subtract.outer(days, days))
    y = pd.Series(
        drawn().multivariate_normal(DESIGN @ [2, 0.5], covariance), pd.Timestamp("2025") + pd.to_timedelta(days, "D")
    )
    y.iloc[[5, 6, 20]] = np.nan
    kept = y.notna().to_numpy()
    theirs = sm.GLS(y[kept].to_numpy(), DESIGN[kept], covariance[np.ix_(kept, kept)]).fit()
    result = run(
        lambda t: pd.Series(DESIGN @ t, y.index), y.sample(frac=1, random_state=0), errors=errors.Autocorrelated(0.8)
    )
    agrees(result, theirs.params, theirs.bse)
    as_text = run(lambda t: DESIGN @ t, y.set_axis(y.index.strftime("%Y-%m-%d")), errors=errors.Autocorrelated(0.8))
    agrees(as_text, theirs.params, theirs.bse)


@usually
def test_each_series_gets_its_own_scale_and_so_its_weight():
    sizes = {"fine": 0.01, "coarse": 300}
    seen = {
        "fine": DESIGN @ [2, 0.5] + 0.01 * drawn(1).standard_normal(40),
        "coarse": 1000 * DESIGN @ [2, 0.5] + 300 * drawn(2).standard_normal(40),
    }

    def simulate(theta):
        return {"fine": DESIGN @ theta, "coarse": 1000 * DESIGN @ theta}

    result = run(simulate, seen, errors=errors.Normal())
    assert_allclose([result.errors[name].sigma for name in sizes], list(sizes.values()), rtol=0.2)
    weighted = run(simulate, seen, weights={name: 1 / model.sigma for name, model in result.errors.items()})
    agrees(result, weighted.theta, weighted.stderr)
    exact = run(simulate, simulate([2, 0.5]), errors={"fine": errors.LogNormal()})
    assert_allclose(exact.theta, [2, 0.5], rtol=1e-6)


@usually
def test_a_given_sigma_sets_the_error_bars_and_is_matched_by_label():
    sigma, days = np.linspace(0.1, 1, 10), pd.date_range("2025", periods=10)
    theta, covariance = curve_fit(lambda _, *t: line(t), None, OBSERVED, [1, 1], sigma, absolute_sigma=True)
    result = run(observed=pd.Series(OBSERVED, days), errors=errors.Normal(pd.Series(sigma, days)[::-1]))
    agrees(result, theta, np.sqrt(covariance.diagonal()))
    assert_allclose(result.covariance, covariance, rtol=0.01)
    one = run(lambda t: t[0] ** 2, 4.0, [(0, 5)], errors=errors.Normal(0.1))
    agrees(one, 2, 0.025)


@usually
def test_outliers_are_named_and_student_t_ignores_them():
    y = DESIGN @ [2, 0.5] + 0.1 * drawn().standard_normal(40) + 4 * (np.arange(40) == 17)
    plain, robust = (run(lambda t: DESIGN @ t, y, errors=model, budget=60) for model in (None, errors.StudentT()))
    assert 'errors="auto"' in plain.warnings[0] and not robust.warnings
    assert (robust.stderr < plain.stderr / 4).all() and (abs(robust.theta - [2, 0.5]) < 2.5 * robust.stderr).all()


@pytest.mark.parametrize(
    ("prior", "bound"),
    [
        (stats.gamma(30, scale=0.01), (-1, 2)),
        (stats.lognorm(0.1, scale=0.4), rootcal.Log(0.01, 2)),
        (stats.beta(40, 50), (-1, 2)),
        (stats.expon(scale=0.05), (-1, 2)),
    ],
)
@pytest.mark.slow
@usually
def test_a_prior_gives_the_peak_of_the_posterior(prior, bound):
    y = OBSERVED + 0.8 * drawn().standard_normal(10)

    def cost(theta):
        return np.sum((y - line(theta)) ** 2) / 2 - prior.logpdf(theta[1])

    best = minimize(cost, [2, 0.4], method="Nelder-Mead", options={"xatol": 1e-7}).x
    stderr = np.sqrt(np.linalg.inv(sm.tools.numdiff.approx_hess(best, cost)).diagonal())
    result = run(observed=y, bounds=[(0, 5), bound], errors=errors.Normal(1), priors={"theta1": prior}, budget=60)
    agrees(result, best, stderr, rtol=0.05)


@pytest.mark.slow
@usually
def test_a_skewed_prior_is_flagged_and_a_pointed_one_narrows_the_interval():
    options = {"observed": OBSERVED + 0.1 * drawn().standard_normal(10), "errors": errors.Normal(0.1), "budget": 80}
    skewed = run(
        lambda t: line(t[:2]), bounds=[*BOUNDS, (0, 5)], priors={"theta2": stats.lognorm(1.5, scale=0.1)}, **options
    )
    assert "curved" in codes(skewed)
    plain = run(**options)
    prior, grid = stats.laplace(plain.theta[1], 0.7 * plain.stderr[1]), plain.stderr[1] * np.linspace(-6, 6, 999)
    mass = prior.pdf(plain.theta[1] + grid) * stats.norm.pdf(grid, 0, plain.stderr[1])
    pointed = run(priors={"theta1": prior}, **options)
    assert_allclose(pointed.stderr[1], np.sqrt(np.average(grid**2, weights=mass)), rtol=0.25)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
@usually
def test_an_estimated_scale_survives_a_wild_value_and_a_noisy_simulator(seed):
    x, chance = np.arange(30), drawn(1).standard_normal(30)

    def decay(theta):
        return np.exp(theta[0] - theta[1] * x)

    options, wild = {"bounds": [(2, 8), (0, 1)], "seed": seed}, np.where(x == 5, 3000, decay([5, 0.2]) + 2 * chance)
    assert 1 < run(decay, wild, errors=errors.StudentT(), budget=60, **options).errors.sigma < 2.5
    assert "misfit" not in codes(run(decay, wild, errors=errors.StudentT(sigma=2), **options))
    seen = decay([5, 0.2]) * np.exp(0.3 * chance)
    noisy = run(
        lambda t, rng: decay(t) * rng.lognormal(0, 0.3, 30), seen, errors=errors.LogNormal(), budget=150, **options
    )
    assert 0.2 < noisy.errors.sigma < 0.35


@usually
def test_a_prior_determines_what_the_data_cannot():
    y = OBSERVED + 0.1 * drawn().standard_normal(10)
    result = run(lambda t: line(t[:2]), y, [*BOUNDS, (0, 9)], priors={"theta2": stats.norm(4, 0.5)}, budget=80)
    plain = run(observed=y)
    agrees(result, [*plain.theta, 4], [*plain.stderr, 0.5])
    assert_allclose(result.interval()[2], stats.norm(4, 0.5).interval(0.95), rtol=0.01)


@usually
def test_the_simulators_noise_is_counted_once():
    counts = drawn(3).poisson(growth([3, -0.5]))
    theirs = sm.GLM(counts, DESIGN, sm.families.Poisson()).fit()
    result = run(lambda t, rng: rng.poisson(growth(t)), counts, BOX, errors=errors.Poisson(), budget=180)
    assert result.reliable and (abs(result.theta - theirs.params) < 0.6 * theirs.bse).all()
    assert_allclose(result.stderr, theirs.bse, rtol=0.2)


@usually
def test_a_search_goes_on_where_the_model_predicts_nothing():
    counts = drawn().poisson(DESIGN @ [3, 5])
    result = run(
        lambda t: np.maximum(DESIGN @ t, 0), counts, [(-30, 20), (-20, 20)], errors=errors.Poisson(), budget=90
    )
    theirs = minimize(lambda t: -stats.poisson.logpmf(counts, DESIGN @ t).sum(), [3, 5], method="Nelder-Mead")
    assert result.reliable and not result.failures
    assert_allclose(result.theta, theirs.x, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [3, -1, 2] * 3 + [1], "errors": errors.Poisson()}, "-1 at position 1"),
        ({"observed": np.arange(10), "errors": errors.LogNormal()}, "0 at position 0"),
        ({"errors": errors.Normal([1, 2])}, "sigma has shape"),
        ({"errors": errors.Autocorrelated(1)}, "between -1 and 1"),
        ({"errors": errors.StudentT(None)}, "dof must be"),
        ({"errors": errors.Binomial(None)}, "trials must be"),
        ({"errors": "poisson"}, "rootcal.errors.Poisson"),
        ({"observed": {"a": [1, 2, 3], "b": 4}, "errors": errors.Normal()}, "'b' of observed has 1 value,"),
        ({"observed": {"cases": [1, 2, 3]}, "errors": {"Cases": errors.Poisson()}}, "meant to be 'cases'"),
        ({"priors": {"slope": stats.norm()}}, "theta0"),
        ({"priors": {"theta0": (1, 2)}}, "frozen"),
        ({"priors": {"theta0": stats.poisson(2)}}, "Integer"),
        ({"inputs": range(10), "errors": errors.Normal(), "budget": 20}, "Without errors and priors"),
    ],
)
def test_mistakes_are_named_before_any_run(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run((lambda t, x: 1 / 0) if "inputs" in options else (lambda t: 1 / 0), **options)


SHAPES = {
    "repeats": (line, OBSERVED + 0.2 * drawn().standard_normal((3, 10)), {}),
    "rows": (
        lambda t, x: t[0] + t[1] * x,
        OBSERVED + 0.2 * drawn().standard_normal(10),
        {"inputs": range(10), "budget": 500},
    ),
    "rows with repeats": (
        lambda t, x: t[0] + t[1] * x,
        OBSERVED[:4, None] + 0.2 * drawn().standard_normal((4, 3)),
        {"inputs": range(4), "budget": 200},
    ),
    "a table with days": (
        lambda t: {"day": np.arange(1, 11), "y": line(t), "z": 2 * line(t)},
        pd.DataFrame({"day": np.arange(1, 11), "y": line([2, 0.5]) + 0.2 * np.cos(np.arange(10) ** 2), "z": np.nan}),
        {},
    ),
    "a grid": (
        lambda t: np.outer([1, 2], line(t)),
        xr.DataArray(
            np.outer([1, 2], OBSERVED) + 0.2 * drawn().standard_normal((2, 10)),
            {"site": ["a", "b"], "time": pd.date_range("2025", periods=10)},
        ),
        {},
    ),
}


@pytest.mark.filterwarnings("ignore:this result is not reliable")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("model", [None, errors.Autocorrelated(), errors.LogNormal(0.1), errors.Simulated()])
@pytest.mark.slow
def test_every_shape_of_data_has_bands_and_plots(shape, model):
    simulate, observed, options = SHAPES[shape]

    def noisy(theta, rng, x=None):
        output = simulate(theta) if x is None else simulate(theta, x)
        if isinstance(output, dict):
            return output | {"y": output["y"] + 0.2 * rng.standard_normal(10)}
        return output + 0.2 * rng.standard_normal(np.shape(output))

    simulated = isinstance(model, errors.Simulated)
    budget = options.get("budget", 45) * (2 if simulated else 1)
    result = run(noisy if simulated else simulate, observed, errors=model, **options | {"budget": budget})
    assert_allclose(result.theta, [2, 0.5], atol=0.4)
    ordered = [
        result.band(prediction=True)[0],
        result.band()[0],
        result.expected,
        result.band()[1],
        result.band(prediction=True)[1],
    ]
    assert (np.diff([part["y"] if isinstance(part, dict) else part for part in ordered], axis=0) > 0).all()
    assert result.plot().axes[0].collections and result.plot("residuals").axes[0].lines
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and (copy.sample(3, seed=0) == result.sample(3, seed=0)).all()


@usually
def test_a_search_over_many_rows_has_a_band_at_the_rows_that_it_ran():
    x = drawn().uniform(0, 9, 1000)
    result = run(lambda t, x: t[0] + t[1] * x, 2 + 0.5 * x + drawn(1).standard_normal(1000), inputs=x, budget=300)
    (low, high), design = result.band(), sm.add_constant(x)
    ran = np.isfinite(result.expected)
    assert_allclose(
        (high - low)[ran], 2 * 1.98 * np.sqrt(((design @ result.covariance) * design).sum(1))[ran], rtol=0.05
    )
    assert_allclose(np.nanmean(np.diff(result.band(prediction=True), axis=0)), 2 * 1.98, rtol=0.15)


def test_samples_keep_the_correlation_the_bounds_and_the_kinds():
    y = DESIGN @ [2, 0.5] + 0.3 * drawn().standard_normal(40)
    result = run(lambda t: DESIGN @ t[:2] + t[2], y, [(0, 5), rootcal.Log(0.01, 2), 0], budget=60)
    draws = result.sample(4000, seed=0)
    assert_allclose(np.cov(draws.T), result.covariance, rtol=0.15, atol=1e-12)
    assert "Strong correlations: theta0 and theta1 -0.8" in str(result)
    edge = run(lambda t: DESIGN @ t[:2], y, [(2.5, 5), (-1, 2), rootcal.Integer(1, 6)], budget=80)
    with pytest.warns(UserWarning, match="on-bound"):
        draws = edge.sample(500, seed=0)
    assert draws[:, 0].min() >= 2.5 and len(set(draws[:, 0])) == 500 and set(draws[:, 2]) == set(range(1, 7))
    with pytest.raises(ValueError, match="no error bars"):
        run(lambda t: line(t)[:2], OBSERVED[:2]).sample(1)


@pytest.mark.parametrize(
    ("method", "bounds", "advice"), [("auto", (1, 2), "posterior=True"), ("root", (1.1, 1.5), r"result\.predict")]
)
@usually
def test_a_band_that_is_far_from_linear_says_so_with_advice_that_can_be_taken(method, bounds, advice):
    x = np.r_[X, 4.1, 400]
    y = np.r_[np.sin(1.3 * X) + 0.1 * drawn().standard_normal(40), np.nan, np.nan]
    result = run(lambda t: np.sin(t[0] * x), y, [bounds], method=method)
    assert result.reliable
    with pytest.warns(UserWarning, match=f"far from linear.*{advice}"):
        result.band()


@pytest.mark.parametrize(
    ("simulate", "model"),
    [(line, errors.StudentT()), (line, errors.Normal(np.linspace(1, 2, 10))), (noisy_line, errors.Simulated())],
)
@pytest.mark.slow
def test_a_study_with_errors_resumes_bit_for_bit_and_refuses_others(simulate, model, tmp_path):
    y, noisy = OBSERVED + drawn().standard_normal(10), simulate is noisy_line
    options = {
        "errors": model,
        "priors": {"theta0": stats.norm(2, 1)},
        "noisy": noisy,
        "budget": 60 if noisy else 30,
        "seed": 0,
    }
    while True:
        with rootcal.Study(y, BOUNDS, journal=tmp_path / "s.db", **options) as study:
            if not (runs := study.ask()):
                break
            for each in runs:
                study.tell(each, simulate(each.theta, *[each.rng][:noisy]))
    whole, loaded = run(simulate, y, **options), rootcal.load(tmp_path / "s.db")
    assert story(loaded) == story(whole) and repr(loaded) == repr(whole)
    for name, other in {"errors": errors.Normal(), "priors": {"theta0": stats.norm(2, 2)}}.items():
        with pytest.raises(rootcal.JournalError, match=f"differs in {name}"):
            rootcal.Study(y, BOUNDS, journal=tmp_path / "s.db", **options | {name: other})


@pytest.mark.slow
@usually
def test_known_errors_test_the_fit_and_seldom_accuse_a_sound_one():
    def verdict(counts):
        return codes(run(growth, counts, [(0, 6), -0.9], errors=errors.Poisson(), budget=20))

    mean = growth([2, -0.9])
    assert sum(bool(verdict(drawn(seed).poisson(mean))) for seed in range(20)) <= 1
    assert "misfit" in verdict(drawn().negative_binomial(0.7, 0.7 / (0.7 + mean)))
