"""Fields and correlated priors, against the closed form of a linear problem."""

import pickle
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import codes, run
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from seeds import usually

import rootcal
from rootcal import Vector, errors
from rootcal._space.reading_priors import read_priors

OPEN, SIZE = (-np.inf, np.inf), 120
X = np.linspace(0, 1, SIZE)
MATRIX = np.exp(-abs(X - X[:, None]) / 0.2)
BLUR = np.exp(-(((X - np.linspace(0, 1, 64)[:, None]) / 0.06) ** 2)) / 12
CHANCE = np.random.default_rng(0).standard_normal(64)
TRUTH = np.sin(6 * X)
SEEN = np.where(np.arange(64) < 60, BLUR @ TRUTH + 0.1 * CHANCE, np.nan)


def blurred(theta):
    return BLUR @ theta["k"]


def study(simulate=blurred, observed=SEEN, matrix=MATRIX, **options):
    defaults = {"priors": {"k": stats.norm()}, "errors": errors.Normal(0.1), "posterior": True, "budget": 100}
    bounds = options.pop("bounds", {}) | {"k": Vector(OPEN, len(matrix), matrix)}
    return run(simulate, observed, bounds, **defaults | options)


@cache
def linear():
    return study()


def closed_form(prior=MATRIX, slopes=BLUR[:60], seen=SEEN[:60], noise=0.01):
    gain = np.linalg.solve(slopes @ prior @ slopes.T + noise * np.eye(len(seen)), slopes @ prior).T
    return gain @ seen, prior - gain @ slopes @ prior


def distance(draws, mean, covariance):
    sizes = np.sqrt(covariance.diagonal())
    return np.sqrt(np.mean(((draws.mean(0) - mean) ** 2 + (draws.std(0) - sizes) ** 2) / sizes**2))


def assert_right(result, *known):
    mean, covariance = known or closed_form()
    assert result.reliable, result.warnings
    assert distance(result.sample(2000, seed=0), mean, covariance) < 0.12
    assert_allclose((result.theta - mean) / np.sqrt(covariance.diagonal()), 0, atol=0.25)


def test_a_linear_field_has_the_posterior_of_the_closed_form_and_a_short_summary():
    assert_right(result := linear())
    directions = np.trace(np.eye(SIZE) - closed_form()[1] @ np.linalg.inv(MATRIX))
    assert f"inform {directions:.0f} directions" in repr(result) and len(repr(result).splitlines()) < 10
    assert result.posterior["k"].shape == (1, 2000, SIZE) and len(result.table()) == SIZE and result.runs == 100


def test_without_posterior_it_gives_the_most_probable_field():
    assert_right(result := study(posterior=False))
    assert result.posterior is None and np.isfinite(result.aic)


def test_bands_and_predictions_are_those_of_the_closed_form():
    (mean, covariance), result = closed_form(), linear()
    centre, sizes = BLUR @ mean, np.sqrt((BLUR @ covariance @ BLUR.T).diagonal())
    for prediction, size in ((False, sizes), (True, np.hypot(sizes, 0.1))):
        assert_allclose((result.band(prediction=prediction) - centre) / size / [[-1], [1]], 1.96, atol=0.35)
    paths, average = result.predict(seed=0), result.predict(lambda t: t["k"].mean(), seed=0, progress=False)
    assert paths.reliable and distance(paths.draws, centre, BLUR @ covariance @ BLUR.T) < 0.12
    assert average.reliable and distance(average.draws[:, None], mean.mean(), covariance.mean(keepdims=True)) < 0.25


def test_a_multivariate_normal_says_the_same_and_may_be_singular():
    smooth = 2 * np.exp(-(((X - X[:, None]) / 0.2) ** 2))
    prior = stats.multivariate_normal(np.full(SIZE, 3.0), smooth, allow_singular=True)
    options = {"priors": {"k": prior}, "errors": errors.Normal(0.1), "posterior": True, "budget": 80}
    result, (mean, covariance) = (
        run(blurred, SEEN + 3 * BLUR.sum(1), {"k": Vector(OPEN, SIZE)}, **options),
        closed_form(smooth),
    )
    assert_right(result, mean + 3, covariance)


@usually
def test_a_field_stands_beside_scalars_and_another_field():
    def simulate(theta):
        return (
            blurred(theta) + theta["level"] + np.log(theta["rate"]) * np.arange(64) / 64 + np.resize(theta["bias"], 64)
        )

    bounds = {"level": OPEN, "rate": (0, np.inf), "fixed": 1, "bias": Vector(OPEN, 32)}
    priors = {"k": stats.norm(), "level": stats.norm(0, 2), "rate": stats.lognorm(0.5), "bias": stats.norm(0, 0.1)}
    result = study(simulate, bounds=bounds, priors=priors, budget=300)
    slopes = np.column_stack([np.ones(64), np.arange(64) / 64, np.tile(np.eye(32), (2, 1)), BLUR])[:60]
    prior = np.pad(MATRIX, (34, 0)) + np.diag([4, 0.25] + [0.01] * 32 + [0] * SIZE)
    draws = np.delete(result.sample(2000, seed=0), 2, 1)
    draws[:, 1] = np.log(draws[:, 1])
    assert result.reliable and distance(draws, *closed_form(prior, slopes)) < 0.12
    assert all(word in repr(result) for word in ("level", "Field k", "Field bias")) and "k[3]" not in repr(result)
    assert len(result.plot("fields").axes) == 2


@pytest.mark.parametrize("posterior", [False, pytest.param(True, marks=pytest.mark.slow)])
@usually
def test_a_few_correlated_values_keep_the_ordinary_search(posterior):
    matrix, slopes = MATRIX[:48:12, :48:12], BLUR[:24, :48:12] * 3
    seen = slopes @ [1, 0.5, 0, 1] + 0.1 * CHANCE[:24]
    result = study(lambda t: slopes @ t["k"], seen, matrix, posterior=posterior, budget=300 if posterior else 100)
    assert_right(result, *(known := closed_form(matrix, slopes, seen)))
    assert "descent" in result.status and "k[3]" in repr(result)
    assert_allclose(pickle.loads(pickle.dumps(result)).covariance, known[1], atol=0.1 * known[1].max())


@given(
    st.sampled_from([stats.norm(1, 2), stats.lognorm(0.7), stats.gamma(3), stats.Normal(), None]), st.integers(0, 99)
)
@settings(max_examples=25, deadline=None)
def test_normal_scores_give_each_element_its_prior_within_its_bounds(prior, seed):
    joint = read_priors({"k": prior} if prior else None, {"k": Vector((0.2, 4), 30, MATRIX[:30, :30])}).joint
    scores = np.random.default_rng(seed).uniform(-3, 3, (5, 30))
    theta, cdf = joint.space.theta(joint.scores.points(scores)), (prior or stats.uniform(0, 5)).cdf
    assert_allclose((cdf(theta) - cdf(0.2)) / (cdf(4) - cdf(0.2)), stats.norm.cdf(scores), atol=1e-3)
    assert_allclose(joint.scores.of(theta), scores, atol=1e-6)


@usually
def test_an_unknown_sigma_allows_for_what_the_field_fits():
    seen = SEEN + 0.3 * np.random.default_rng(1).standard_normal(64) + 0.3 * np.sin(np.arange(64) / 1.8)
    sigmas, values = np.geomspace(0.1, 1, 500), BLUR[:60] @ MATRIX @ BLUR[:60].T
    logs = [stats.multivariate_normal(cov=values + s**2 * np.eye(60)).logpdf(seen[:60]) for s in sigmas]
    result = study(observed=seen, errors=None)
    assert_allclose(result.errors.sigma, best := sigmas[np.argmax(logs)], rtol=0.01)
    assert distance(result.sample(2000, seed=0), *closed_form(seen=seen[:60], noise=best**2)) < 0.12


@pytest.mark.slow
@usually
def test_errors_are_learned_under_a_field():
    def rates(theta):
        return 60 * np.exp(blurred(theta)).repeat(4)

    counts = np.random.default_rng(0).poisson(rates({"k": TRUTH}))
    learned, stated = (study(rates, counts, errors=model, budget=250) for model in ("auto", errors.Poisson()))
    draws = stated.sample(2000, seed=0)
    assert repr(learned.errors) == "Poisson()" and learned.reliable and stated.reliable
    assert distance(learned.sample(2000, seed=0), draws.mean(0), np.cov(draws.T)) < 0.15


def test_a_journal_holds_the_matrix_once_and_resumes_exactly(tmp_path):
    calls, journal = [], tmp_path / "field.db"

    def interrupted(theta):
        if calls.append(1) or len(calls) == 41:
            raise KeyboardInterrupt
        return blurred(theta)

    assert codes(study(interrupted, journal=journal))[0] == "stopped"
    result = study(interrupted, journal=journal)
    assert len(calls) == 101
    for other in (rootcal.load(journal), pickle.loads(pickle.dumps(result)), linear()):
        assert repr(other) == repr(result)
        assert_array_equal(other.band(), result.band())
    with closing(sqlite3.connect(journal)) as db:
        assert db.execute("SELECT count(*), sum(length(matrix)) FROM correlations").fetchone() == (1, MATRIX.nbytes)
    with pytest.raises(rootcal.JournalError, match="correlation"):
        study(interrupted, matrix=MATRIX**2, journal=journal)


@usually
def test_runs_are_reused_under_other_data_and_another_prior():
    result = study(observed=SEEN + 0.1, matrix=MATRIX**1.5, reuse=linear(), budget=50)
    assert result.reused == 100
    assert_right(result, *closed_form(MATRIX**1.5, seen=SEEN[:60] + 0.1))
    assert study(reuse=linear(), budget=0).reliable and not study(observed=SEEN + 1, reuse=linear(), budget=0).reliable


@usually
def test_failed_runs_and_an_early_stop():
    def flaky(theta):
        return None if int(1e6 * abs(theta["k"][0])) % 7 == 3 else blurred(theta)

    assert_right(result := study(flaky, budget=300, early_stop=True))
    assert result.failures and result.runs < 300 and "confirmed" in result.stopped


@usually
def test_a_round_fills_a_batch_of_fifty():
    options = {"priors": {"k": stats.norm()}, "errors": errors.Normal(0.1), "budget": 204, "batch": 50, "seed": 0}
    asking, sizes = rootcal.Study(SEEN, {"k": Vector(OPEN, SIZE, MATRIX)}, **options), []
    while runs := asking.ask():
        sizes.append(len(runs))
        for each in runs:
            asking.tell(each, blurred(each.theta))
    assert sizes == [50] * 4 + [4]
    assert_right(asking.result())


@pytest.mark.slow
@usually
def test_asynchronous_workers():
    with ThreadPoolExecutor(50) as pool:
        assert_right(study(executor=pool, asynchronous=True, budget=300))


@pytest.mark.parametrize(
    ("simulate", "budget", "code"),
    [
        (lambda t: t["k"][:64], 40, "posterior-check"),
        (lambda t: BLUR @ np.sin(9 * t["k"]), 100, "posterior-check"),
        pytest.param(lambda t: BLUR @ t["k"] ** 2, 300, "posterior-modes", marks=pytest.mark.slow),
        pytest.param(lambda t: BLUR @ (t["k"] + 0.8) ** 2, 300, "posterior-sampler", marks=pytest.mark.slow),
    ],
)
@usually
def test_a_posterior_that_the_runs_cannot_give_says_so(simulate, budget, code):
    result = study(simulate, simulate({"k": TRUTH}) + 0.1 * CHANCE, budget=budget)
    assert not result.reliable and code in codes(result)


@usually
def test_data_that_contradict_the_prior_are_named():
    assert "prior-conflict" in codes(study(observed=SEEN + 1.5 * np.sin(np.arange(64) / 2.5)))


@usually
def test_a_field_that_makes_up_for_a_wrong_rate_says_so_and_narrower_bounds_mend_it():
    def decaying(theta):
        return blurred(theta)[:60:3] + 3 * np.exp(-theta["rate"] * np.arange(2, 62, 3))

    seen = 0.1 * CHANCE[:20] + decaying({"k": 0 * TRUTH, "rate": 0.03})
    wide, narrow = (study(decaying, seen, bounds={"rate": b}, budget=400) for b in ((0, 10), (0.02, 0.04)))
    assert "'rate'" in " ".join(wide.warnings) and not wide.reliable and narrow.reliable


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4, 7, 11])
def test_an_interval_that_lacks_a_lesser_mode_of_a_rate_is_not_reliable(seed):
    slopes, times, rates = BLUR[:60:3], np.linspace(1, 60, 20), np.linspace(0, 10, 20001)
    marginal = stats.multivariate_normal(cov=slopes @ MATRIX @ slopes.T + 0.01 * np.eye(20), seed=seed)
    seen = marginal.rvs() + 3 * np.exp(-0.05 * times)
    below = marginal.pdf(seen - 3 * np.exp(-np.outer(rates, times))).cumsum()
    result = study(
        lambda t: slopes @ t["k"] + 3 * np.exp(-t["rate"] * times), seen, bounds={"rate": (0, 10)}, budget=500
    )
    held = np.ptp(np.interp(result.interval()[0], rates, below / below[-1]))
    assert held > 0.85 or not result.reliable


@pytest.mark.parametrize("error", [0, -1.6])
@usually
def test_a_value_that_may_be_an_outlier_or_the_field_is_named(error):
    smooth = MATRIX[::4, ::4] ** 0.4
    seen = 0.1 * CHANCE[:15] + error * (np.arange(15) == 14)
    result = study(lambda theta: theta["k"][::2], seen, smooth, errors=errors.StudentT(4, 0.1), budget=400)
    assert any("outlier" in text for text in result.warnings) == bool(error) != result.reliable


@usually
def test_old_runs_with_a_shorter_horizon_leave_the_forecast_to_the_new_ones():
    result = study(reuse=study(lambda theta: blurred(theta)[:60], SEEN[:60]), budget=60)
    (mean, covariance), ahead = closed_form(), BLUR[60:]
    assert result.reused == 100 and np.isfinite(result.expected).all()
    assert distance(result.predict(seed=0).draws[:, 60:], ahead @ mean, ahead @ covariance @ ahead.T) < 0.2


LABELS = [f"cell {i}" for i in range(SIZE)]


def test_a_matrix_is_read_by_its_labels():
    frame = pd.DataFrame(MATRIX, LABELS, LABELS).sample(frac=1, random_state=0)
    assert_array_equal(read_priors(None, {"k": Vector((0, 1), LABELS, frame)}).joint.matrices[0], MATRIX)


@pytest.mark.parametrize(
    ("bound", "options", "cause"),
    [
        (Vector((0, 1), SIZE), {}, "no prior.*correlation="),
        (Vector((0, 1), 10_001), {"priors": {"k": stats.norm()}}, "10,000 in all"),
        (Vector((0, 1), SIZE, MATRIX[1:]), {}, r"shape \(120, 120\)"),
        (Vector((0, 1), SIZE, np.triu(MATRIX)), {}, "not symmetric"),
        (Vector((0, 1), SIZE, 1.0 * (MATRIX > 0.5)), {}, "not positive semi-definite"),
        (Vector((0, 1), SIZE, 2 * MATRIX), {}, "diagonal"),
        (Vector((0, 1), SIZE, MATRIX * np.nan), {}, "finite"),
        (Vector((0, 1), SIZE, pd.DataFrame(MATRIX, LABELS, [*LABELS[1:], "x"])), {}, "labels"),
        (Vector(OPEN, SIZE, MATRIX), {}, "unless a prior closes"),
        (Vector(OPEN, SIZE), {"priors": {"k": stats.multivariate_normal(np.zeros(3))}}, "has 3 values"),
        (Vector(rootcal.Integer(0, 3), SIZE, MATRIX), {}, "whole numbers"),
        (Vector((0, 1), SIZE, MATRIX), {"noisy": True}, "deterministic"),
        (Vector((0, 1), SIZE, MATRIX), {"budget": 10}, "at least 24"),
        (Vector((0, 1), SIZE, MATRIX), {"method": "root"}, "vector method"),
    ],
)
def test_a_field_that_cannot_be_calibrated_is_refused_before_any_run(bound, options, cause):
    with pytest.raises(ValueError, match=cause):
        run(lambda theta: pytest.fail("it was run"), SEEN, {"k": bound}, **options)


def test_a_field_is_drawn_as_a_curve_or_as_maps():
    result, places = linear(), np.random.default_rng(0).random((SIZE, 2))
    assert result.plot().axes[-1].get_title() == "k" and result.plot("residuals").png()
    assert_allclose(result.plot(coordinates=X).axes[0].lines[1].get_ydata(), closed_form()[0], atol=0.06)
    assert_allclose(result.plot(shape=(10, 12)).axes[3].images[0].get_array().ravel(), result.stderr)
    assert len(result.plot(coordinates={"k": places}).axes[0].collections[0].get_offsets()) == SIZE
    with pytest.raises(ValueError, match="120 values"):
        result.plot(shape=(5, 5))
