"""Predictions, against running every draw, closed forms, and the promises of their running."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from conftest import codes, run
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from seeds import usually

import rootcal
from rootcal import errors
from rootcal._predict.emulation import herded

DAYS = np.arange(30.0)
RANGES = {"size": (10, 300), "middle": (5, 60), "width": (2, 20)}


def wave(theta, days=DAYS):
    return theta["size"] * np.exp(-(((days - theta["middle"]) / theta["width"]) ** 2) / 2)


SEEN = wave({"size": 100, "middle": 26, "width": 8}) + 6 * np.random.default_rng(0).standard_normal(30)


@cache
def fitted(posterior=False):
    return run(wave, SEEN, RANGES, errors=errors.Normal(6), posterior=posterior, budget=250 if posterior else 80)


def predict(function=None, result=None, **options):
    return (result or fitted()).predict(function, **{"seed": 0, "progress": False} | options)


def at_every_draw(function, result):
    return np.array([function(dict(zip(RANGES, theta))) for theta in result.sample(4000, seed=1)])


def distance(first, second):
    return np.max(stats.ks_2samp(first, second, method="asymp").statistic)


SMOOTH = {
    "total": lambda theta: wave(theta, np.arange(80.0)).sum(),
    "far tail": lambda theta: wave(theta, 60.0),
    "ratio": lambda theta: theta["size"] / theta["width"] ** 2,
    "path": lambda theta: wave(theta, np.arange(50.0)),
}
JUMPY = {
    "threshold": lambda theta: theta["size"] > 102,
    "day of the peak": lambda theta: wave(theta, np.arange(80.0)).argmax(),
    "excess": lambda theta: max(theta["size"] - 100, 0),
    "step": lambda theta: theta["size"] + 6 * (theta["width"] > fitted().params["width"]),
    "rare": lambda theta: theta["size"] > 108,
}


@pytest.mark.parametrize("posterior", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SMOOTH)
def test_thirty_runs_of_a_smooth_function_are_as_good_as_running_every_draw(name, posterior):
    calls, result = [], fitted(posterior)
    found = predict(lambda theta: calls.append(1) or SMOOTH[name](theta), result, budget=30)
    assert len(calls) == found.runs == 30 < len(found.draws) and found.reliable == result.reliable
    assert distance(found.draws, at_every_draw(SMOOTH[name], result)) < 0.06


@pytest.mark.parametrize("name", JUMPY)
def test_a_jumpy_function_says_so_and_is_right_on_more_runs(name):
    few, more = (predict(JUMPY[name], budget=budget) for budget in (30, 200))
    assert codes(few) == ["coarse"] and not few.reliable and "18%" in few.warnings[0]
    assert more.reliable and "200 runs themselves" in " ".join(repr(more).split())
    assert_array_equal(few.draws, more.draws[:30])
    assert distance(more.draws, at_every_draw(JUMPY[name], fitted())) < 0.08


def test_a_budget_as_large_as_the_draws_is_plain_monte_carlo_at_the_emulated_draws():
    emulated = predict(SMOOTH["total"], budget=30)
    plain = predict(SMOOTH["total"], budget=len(emulated.draws))
    assert plain.runs == len(plain.draws) and np.std(emulated.draws - plain.draws) < 0.02 * plain.draws.std()
    assert np.corrcoef(predict().draws.sum(1), predict(lambda theta: wave(theta).sum()).draws)[0, 1] > 0.97


def test_the_first_draws_stand_for_the_rest():
    draws = np.hstack([predict(lambda theta: list(theta.values()), seed=seed).draws for seed in range(3)])
    assert (abs(draws[:30].mean(0) - draws.mean(0)) < 0.08 * draws.std(0)).all()


def test_scenarios_are_paired_in_parameters_and_random_numbers():
    def scenario(theta, rng, seed, cut):
        return {"cases": (1 - cut) * wave(theta) + rng.standard_normal(30), "seed": seed}

    base, policy = (predict(partial(scenario, cut=cut), budget=budget) for cut, budget in ((0, 120), (0.5, 100)))
    assert base.reliable and len(set(base.draws["seed"])) == 120
    assert_array_equal(base.draws["seed"][:100], policy.draws["seed"])
    assert_allclose(
        base.draws["cases"][:100] - policy.draws["cases"], predict(wave, budget=100).draws[:100] / 2, atol=1e-9
    )


@given(st.integers(0, 1000), st.integers(1, 4))
@settings(max_examples=20, deadline=None)
def test_the_order_of_draws_holds_each_once_and_survives_rounding(seed, d):
    points = np.random.default_rng(seed).standard_normal((60, d))[np.arange(120) % 60]
    order = herded(points)
    assert sorted(order) == list(range(120))
    assert_array_equal(points[order[:10]], points[herded(points * (1 + 1e-15))[:10]])


def level(theta):
    return np.full(60, theta[0])


LAGS = abs(np.subtract.outer(np.arange(60), np.arange(60)))
PERSISTENT = 0.8**LAGS


@pytest.mark.parametrize(
    ("model", "covariance"),
    [
        (errors.Normal(1), np.eye(60)),
        (errors.Autocorrelated(0.8, 1), PERSISTENT),
        (errors.Correlated(errors.Normal(1), -1 / np.log(0.8), 0.5), (PERSISTENT + np.eye(60)) / 2),
        (errors.Normal(covariance=PERSISTENT), PERSISTENT),
    ],
)
def test_the_total_of_a_forecast_is_that_of_generalised_least_squares(model, covariance):
    y = 5 + np.linalg.cholesky(covariance) @ np.random.default_rng(1).standard_normal(60)
    result = run(level, np.where(np.arange(60) < 50, y, np.nan), [(0, 10)], errors=model)
    inverse, cross = np.linalg.inv(covariance[:50, :50]), covariance[50:, :50].sum(0)
    mean, rest = inverse.sum(0) @ y[:50] / inverse.sum(), 10 - cross @ inverse.sum(0)
    variance = covariance[50:, 50:].sum() - cross @ inverse @ cross + rest**2 / inverse.sum()
    totals = predict(None, result, prediction=True).draws[:, 50:].sum(1)
    assert stats.kstest(totals, stats.norm(rest * mean + cross @ inverse @ y[:50], variance**0.5).cdf).statistic < 0.05


def test_new_observations_of_another_function_get_the_errors_of_its_series():
    result = run(
        lambda theta: {"y": level(theta)}, {"y": np.full(60, 5.0)}, [(0, 10)], errors=errors.Autocorrelated(0.8, 1)
    )
    found = predict(lambda theta: {"y": level(theta)[:10], "z": theta[0]}, result, prediction=True)
    assert_allclose((found.draws["y"] - found.draws["z"][:, None]).sum(1).var(), PERSISTENT[:10, :10].sum(), rtol=0.12)
    assert codes(found)[-1] == "unknown-errors" and not found.reliable


@pytest.mark.parametrize("model", [None, errors.Poisson(), errors.LogNormal(), errors.Cumulative(errors.Poisson())])
def test_the_paths_of_the_calibrated_outputs_agree_with_the_bands(model):
    total = np.cumsum if model and model.traits.totals else np.asarray
    seen = total(np.random.default_rng(0).poisson(40 + 2 * DAYS)) * np.where(DAYS < 24, 1, np.nan)
    result = run(lambda theta: total(theta[0] + theta[1] * DAYS), seen, [(1, 99), (0, 5)], errors=model)
    for prediction in (False, True):
        band, ends = result.band(0.9, prediction), predict(None, result, prediction=prediction).interval(0.9)
        assert np.abs(np.subtract(band, ends) / np.diff(band, axis=0))[:, 24:].mean() < 0.05
    assert total is np.asarray or (np.diff(predict(None, result, prediction=True).draws) >= 0).all()


def walk(theta, rng, length=40):
    return (theta[0] + rng.standard_normal(length)).cumsum()


def walked(days, length=40, **options):
    seen = np.where(np.arange(length) < days, walk([0.5], np.random.default_rng(5), length), np.nan)
    simulate = partial(walk, length=length)
    return seen, run(simulate, seen, [(-1, 2)], **{"errors": errors.Simulated(), "budget": 300} | options)


@usually
def test_a_stochastic_forecast_starts_from_the_last_value():
    seen, result = walked(30)
    found, ahead = predict(None, result, prediction=True), np.arange(1, 11)
    deviation = np.sqrt(ahead + ahead**2 / 30)
    assert_allclose((found.draws[:, 30:].mean(0) - seen[29] * (1 + ahead / 30)) / deviation, 0, atol=0.4)
    assert_allclose(found.draws[:, 30:].std(0), deviation, rtol=0.25)
    assert_allclose(np.diff(result.band(prediction=True), axis=0)[0, 30:], 3.92 * deviation, rtol=0.3)
    assert (found.draws[:, :30] == seen[:30]).all() and "is conditioned" in repr(found)
    assert "not conditioned" in repr(predict(walk, result, budget=20))


@pytest.mark.parametrize("posterior", [False, pytest.param(True, marks=pytest.mark.slow)])
@usually
def test_next_week_the_old_runs_of_a_stochastic_simulator_serve_for_the_old_days(posterior):
    seen, result = walked(37, 47, reuse=walked(30)[1], budget=150, posterior=posterior)
    assert result.reused == 300 and result.reliable
    assert np.isfinite([result.expected, *result.band(), *result.band(prediction=True)]).all()
    assert_allclose(predict(None, result, prediction=True).draws[:, -1].std(), np.sqrt(10 + 100 / 37), rtol=0.3)


@pytest.mark.parametrize("posterior", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("days", [23, 30])
@usually
def test_next_week_a_deterministic_band_is_that_of_a_new_study(days, posterior):
    def week(days, length, **options):
        seen = np.r_[SEEN[:days], np.full(length - days, np.nan)]
        options |= {"errors": errors.Normal(6), "posterior": posterior, "budget": 250 if posterior else 70}
        return run(partial(wave, days=np.arange(1.0 * length)), seen, RANGES | {"width": 8}, **options)

    later, fresh = week(days, 37, reuse=week(23, 30)), week(days, 37)
    assert later.reused and codes(later) == codes(fresh)
    assert (abs(np.subtract(later.band(), fresh.band())) < 0.15 * np.diff(fresh.band(), axis=0))[:, 20:].all()


@pytest.mark.filterwarnings("ignore:.*not reused")
def test_runs_at_other_values_of_a_fixed_parameter_say_where_to_start(tmp_path):
    options = {"errors": errors.Normal(6), "journal": tmp_path / "fixed.db", "reuse": fitted()}
    result = run(wave, SEEN, RANGES | {"width": 7.5}, **options)
    assert (abs(result.history[0].theta - result.theta) <= result.stderr).all() and "where to start" in result.warnings[
        -1
    ]
    assert run(wave, SEEN, RANGES | {"width": 7.5}, **options | {"reuse": None, "budget": 45}).runs == 45


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not reliable")
@usually
def test_the_estimate_of_a_noisy_ridge_is_its_median():
    def ridge(theta, rng):
        return theta.sum() * DAYS + 0.3 * rng.standard_normal(30)

    result = run(ridge, ridge(np.ones(2), np.random.default_rng(0)), [(0, 2), (0, 2)], posterior=True, budget=300)
    assert_allclose(result.theta, np.median(result.sample(4000, seed=0), 0), atol=0.1)


class Counter:
    def __init__(self, stop=None):
        self.calls, self.stop = 0, stop

    def total(self, theta):
        self.calls += 1
        if self.calls == self.stop:
            raise KeyboardInterrupt
        return SMOOTH["total"](theta)


def test_a_resumed_prediction_repeats_nothing(tmp_path):
    counter, journal = Counter(stop=13), tmp_path / "total.db"
    first = predict(counter.total, journal=journal, seed=3)
    assert first.runs == 12 and "stopped" in codes(first) and not first.reliable
    whole = predict(counter.total, journal=journal, seed=None)
    assert counter.calls == 31 and whole.reliable
    assert_array_equal(whole.draws, predict(SMOOTH["total"], seed=3).draws)
    assert predict(counter.total, journal=journal, seed=3, budget=35).runs == 35 == counter.calls - 1


def test_a_journal_holds_one_function_of_one_result(tmp_path):
    journal, study = tmp_path / "a.db", tmp_path / "study.db"
    first = predict(partial(wave, days=3.0), journal=journal)
    assert_array_equal(predict(lambda theta: wave(theta, 3.0), journal=journal).draws, first.draws)
    predict(JUMPY["threshold"], journal=tmp_path / "b.db")
    cap = np.quantile(first.draws, 0.85)
    other = run(wave, SEEN + 1, RANGES, errors=errors.Normal(6), budget=80, journal=study)
    for call, cause in [
        (lambda: predict(partial(wave, days=4.0), journal=journal), "another function"),
        (lambda: predict(lambda theta: min(wave(theta, 3.0), cap), journal=journal), "another function"),
        (lambda: [predict(f, journal=tmp_path / "c.db") for f in (lambda t: t["size"], lambda t: t["width"])], "func"),
        (lambda: predict(JUMPY["rare"], journal=tmp_path / "b.db"), "another function"),
        (lambda: predict(partial(wave, days=3.0), other, journal=journal), "another result"),
        (lambda: predict(partial(wave, days=3.0), journal=journal, seed=1), "seed"),
        (lambda: predict(wave, journal=study), "holds a calibration"),
        (lambda: run(journal=journal), "holds a prediction"),
        (lambda: rootcal.load(journal), "holds a prediction"),
    ]:
        with pytest.raises(rootcal.JournalError, match=cause):
            call()
    assert_array_equal(predict(partial(wave, days=3.0), journal=journal).draws, first.draws)


def test_failures_are_counted_and_those_that_bias_the_answer_make_it_unreliable():
    calls = []

    def flaky(theta):
        return None if calls.append(1) or len(calls) % 8 == 0 else SMOOTH["total"](theta)

    found = predict(flaky, budget=40)
    assert found.failures == 5 and codes(found) == ["failed-runs"] and found.reliable and np.isfinite(found.draws).all()
    limit = np.quantile(fitted().sample(1000, seed=0)[:, 0], 0.75)
    found = predict(lambda theta: [1, np.nan if theta["size"] > limit else theta["size"]], budget=40)
    assert codes(found)[0] == "biased-failures" and not found.reliable
    found = predict(lambda theta, rng: np.nan if (noise := rng.random()) > 0.8 else noise, budget=150)
    assert codes(found)[0] == "biased-failures" and np.isnan(found.draws).sum() == found.failures
    assert found.interval()[1] < 0.8


def test_a_discarded_run_is_no_failure():
    def large(theta, rng):
        if rng.random() < 0.3:
            raise rootcal.Discard
        return theta["size"]

    found = predict(large)
    assert found.reliable and not found.failures and 30 < np.isnan(found.draws).sum() < 90


@pytest.mark.parametrize(
    ("options", "kind", "cause"),
    [
        ({"function": lambda theta: theta.misspelt}, rootcal.SimulatorError, "misspelt"),
        ({"function": lambda theta: "high"}, ValueError, "must hold numbers"),
        ({"function": lambda theta: np.zeros(100_001)}, ValueError, "limit"),
        ({"function": lambda theta, closure: 1}, TypeError, "closure"),
        ({"function": wave, "budget": 0}, ValueError, "budget"),
        ({"function": wave, "budget": 10**6}, ValueError, "limit"),
        ({"function": 30}, TypeError, "function"),
        ({"seed": -1}, ValueError, "seed"),
        ({"function": lambda theta: pd.Timestamp(0)}, ValueError, "must hold numbers, but holds Timestamp"),
    ],
)
def test_a_mistake_gets_an_error_that_names_it(options, kind, cause):
    with pytest.raises(kind, match=cause):
        predict(**options)


def test_a_prediction_is_no_more_reliable_than_its_result():
    with pytest.warns(UserWarning, match="not reliable"):
        found = predict(SMOOTH["total"], run(wave, SEEN, RANGES, errors=errors.Normal(1), budget=80))
    assert not found.reliable and "misfit" in codes(found)


def in_a_folder(theta, workdir):
    (workdir / "size").write_text(str(theta["size"]))
    return float((workdir / "size").read_text())


def hangs_once(theta, seed):
    time.sleep(60 * (seed % 10 == 0))
    return theta["size"]


@pytest.mark.slow
def test_workers_and_executors_give_the_same_draws_and_a_time_limit_fails_a_run():
    alone = predict(in_a_folder).draws
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(predict(in_a_folder, executor=pool).draws, alone)
    assert_array_equal(predict(in_a_folder, workers=2).draws, alone)
    hanging = predict(lambda theta, seed: seed % 10 == 0, budget=20).draws > 0
    assert hanging.any() and (np.isnan(predict(hangs_once, budget=20, workers=2, timeout=3).draws) == hanging).all()


DATES = pd.date_range("2025-03-01", periods=30, name="date")


@pytest.mark.parametrize(
    "labelled",
    [
        lambda values: pd.Series(values, DATES),
        lambda values: pd.DataFrame({"a": values, "<b>$": 2 * values}, DATES),
        lambda values: xr.DataArray(np.outer(values, [1, 2]), {"date": DATES, "site": ["a", "b"]}),
        lambda values: {"cases": pd.Series(values, DATES), "total": values.sum()},
        lambda values: values[-1],
    ],
)
def test_an_output_keeps_its_labels(labelled):
    found = pickle.loads(pickle.dumps(predict(lambda theta: labelled(wave(theta)))))
    example, table = labelled(wave(fitted().params)), found.table()
    for shown in (*found.interval(), found.labelled()):
        for key in example if isinstance(example, dict) else [None]:
            mine, theirs = (shown, example) if key is None else (shown[key], example[key])
            assert np.shape(mine) == np.shape(theirs) and (not np.ndim(theirs) or type(mine) is type(theirs))
    assert (table.low <= table.estimate).all() and (table.estimate <= table.high).all()
    assert found.sensitivity.index.equals(table.index) and list(found.sensitivity) == list(RANGES)
    assert len(table) == 1 or ("2025-03-01" in repr(found) and "2025-03-01" in str(found.labelled(found.draws)))
    assert "<b>" not in found._repr_html_() and found.plot().png()


def test_sensitivity_is_the_squared_correlation_for_a_linear_function():
    weights, covariance = np.array([1, -3, 5]), fitted().covariance
    found = predict(lambda theta: weights @ list(theta.values())).sensitivity.iloc[0]
    assert_allclose(
        found, (covariance @ weights) ** 2 / covariance.diagonal() / (weights @ covariance @ weights), atol=0.06
    )


def test_the_table_of_a_result_has_its_figures():
    table = (result := fitted()).table(0.9)
    assert list(table.index) == list(RANGES) and list(table) == ["estimate", "stderr", "low", "high"]
    assert_array_equal(table, np.column_stack([result.theta, result.stderr, result.interval(0.9)]))


@pytest.mark.parametrize(
    ("output", "gets_errors"),
    [
        (lambda flow: flow, True),
        (lambda flow: {"flow": flow}, True),
        (lambda flow: flow.to_numpy(), True),
        (lambda flow: flow.rename("stage"), False),
        (lambda flow: flow.mean(), False),
        (lambda flow: flow.shift(10, "D"), False),
    ],
)
def test_errors_go_only_to_the_series_and_the_dates_that_they_are_of(output, gets_errors):
    result = run(wave, pd.Series(SEEN, DATES, name="flow"), RANGES, errors=errors.Normal(6 + DAYS / 30), budget=80)
    found = predict(lambda theta: output(pd.Series(wave(theta), DATES, name="flow")), result, prediction=True)
    assert ("unknown-errors" in codes(found)) != gets_errors


def test_a_constant_beside_a_smooth_output_does_not_stop_the_emulator():
    found = predict(lambda theta: {"flow": wave(theta), "spill": 0.0})
    assert found.reliable and not found.draws["spill"].any()
