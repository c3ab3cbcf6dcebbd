"""Simulators whose data are one run of the simulator: coverage, groups, scales, and posteriors with noise."""

import functools
import pickle

import numpy as np
import pytest
from conftest import BOUNDS, OBSERVED, codes, line, noisy_line, run, story
from numpy.testing import assert_allclose
from scipy import stats
from seeds import usually

import rootcal
from rootcal import errors
from rootcal._report.summarise import summarise

pytestmark = pytest.mark.slow
SIMULATED = errors.Simulated()
DESIGN = np.column_stack([np.ones(10), np.arange(10)])
SEEN = noisy_line([2, 0.5], np.random.default_rng(1))


def holds(result, truth):
    low, high = result.interval().T
    return (low <= truth) & (truth <= high)


@usually
def test_intervals_hold_with_more_outputs_than_runs():
    def beds(theta, rng):
        arrivals, times = rng.uniform(0, 50, rng.poisson(50 * theta[0])), np.linspace(0.1, 50, 400)
        departures = np.sort(arrivals + rng.exponential(5, len(arrivals)))
        return np.searchsorted(np.sort(arrivals), times) - np.searchsorted(departures, times)

    data = [beds([8], np.random.default_rng(100 + seed)) for seed in range(8)]
    results = [run(beds, seen, [(2, 20)], budget=150, errors=SIMULATED, seed=seed) for seed, seen in enumerate(data)]
    assert sum(holds(result, 8).all() and result.reliable for result in results) >= 7
    # About 400 arrivals give the rate to 0.4, and no reading of the beds can do better.
    assert 0.3 < np.median([result.stderr[0] for result in results]) < 0.8


@pytest.mark.parametrize("seed", range(4))
@usually
def test_a_straight_line_is_not_called_curved_in_bounds_that_are_far_too_wide(seed):
    assert run(noisy_line, SEEN, [(-1e6, 1e6)] * 2, budget=180, seed=seed).reliable


@usually
def test_noise_that_a_parameter_can_switch_off_does_not_collapse_the_other_intervals():
    def simulate(theta, rng):
        return line(theta) + theta[2] * rng.standard_normal(10)

    fitted = np.linalg.lstsq(DESIGN, SEEN)
    exact = np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal() * fitted[1] / 8)
    result = run(simulate, SEEN, [(-5, 9), (-1, 2), (0, 6)], budget=300, errors=SIMULATED, initial=[2, 0.5, 1e-3])
    assert result.reliable and holds(result, [*fitted[0], np.sqrt(fitted[1][0] / 8)]).all()
    assert (exact < 1.1 * result.stderr[:2]).all() and (result.stderr[:2] < 2 * exact).all()


@usually
def test_a_plateau_is_left_by_a_restart_or_called_stuck():
    def quantiles(theta, rng):
        z = rng.standard_normal(1000)
        skewed = (1 + 0.8 * np.tanh(theta[2] * z / 2)) * (1 + z * z) ** theta[3] * z
        return np.quantile(theta[0] + theta[1] * skewed, np.arange(1, 8) / 8)

    seen = quantiles([3, 1, 2, 0.5], np.random.default_rng(0))
    result = run(quantiles, seen, [(0, 10)] * 4, budget=400, errors=SIMULATED, initial=[3, 0.7, 10, 0.9])
    assert result.reliable and abs(result.theta[2] - 2) < 0.5


@usually
def test_a_misfit_is_blamed_on_the_model_only_when_descents_agree():
    seen = OBSERVED + 0.5 * np.random.default_rng(0).standard_normal(10)
    quiet = functools.partial(run, lambda theta, rng: line(theta) + 0.05 * rng.standard_normal(10), seen, budget=180)
    result = quiet(errors=SIMULATED)
    assert codes(result) == ["excess-error"] and ", 3 of " in result.status
    assert_allclose(result.stderr, run(line, seen).stderr, rtol=0.25)
    ledger = result._ledger
    ledger.state, ledger.fit = ledger.state.replace('"reached": 3', '"reached": 1'), None
    assert codes(summarise(ledger)) == ["stuck"]


def final_size(theta, rng):
    healthy, ill = 999, 1
    while ill:
        ill = rng.binomial(healthy, 1 - np.exp(-theta[0] * ill / 1000))
        healthy -= ill
    return 1000 - healthy


def large_outbreak(theta, rng):
    if (size := final_size(theta, rng)) < 100:
        raise rootcal.Discard
    return size


@pytest.mark.parametrize("model", [None, SIMULATED])
@usually
def test_outbreaks_that_die_out_are_noticed_and_can_be_discarded(model):
    assert "groups" in codes(run(final_size, 797, [(0.5, 6)], budget=150, errors=model))
    result = run(large_outbreak, 797, [(0.5, 6)], budget=150, errors=model)
    assert not result.warnings and result.failures == 0 and " discarded" in str(result)
    assert_allclose(result.theta, -np.log(1 - 0.797) / 0.797, atol=0.05)  # the final size equation
    assert 0.05 < result.stderr[0] < 0.15


@pytest.mark.parametrize("seed", range(4))
@usually
def test_an_outbreak_that_died_out_is_not_taken_as_proof_of_a_low_rate(seed):
    assert "groups" in codes(run(final_size, 1, [(0.2, 4)], budget=200, errors=SIMULATED, seed=seed))


@usually
def test_repeats_of_such_outbreaks_give_the_rate():
    seen = [final_size([1.5], np.random.default_rng(seed)) for seed in range(30)]
    result = run(final_size, seen, [(0.2, 4)], budget=200, errors=SIMULATED)
    assert result.reliable and holds(result, 1.5).all() and result.stderr[0] < 0.3


@usually
def test_data_beyond_a_bound_put_the_answer_on_it():
    assert codes(run(noisy_line, OBSERVED, [(0, 5), (-1, 0.4)], budget=180, errors=SIMULATED)) == ["on-bound"]


@usually
def test_repeats_that_lie_in_both_groups_earn_no_warning():
    rng = np.random.default_rng(0)
    assert "groups" not in codes(run(final_size, [final_size([2], rng) for _ in range(40)], [(0.5, 6)], budget=150))


def test_discards_are_no_outage_and_survive_in_a_journal(tmp_path):
    def seldom(theta, rng):
        if rng.random() < 0.85:
            raise rootcal.Discard("too small")
        return noisy_line(theta, rng)

    result = run(seldom, budget=300, journal=tmp_path / "a.db")
    assert result.runs == 300 and result.failures == 0 and "fail" not in " ".join(result.warnings)
    assert all(entry.trial is not None for entry in result._ledger.entries)  # no run was spent on testing for one
    assert repr(rootcal.load(tmp_path / "a.db")) == repr(result) == repr(pickle.loads(pickle.dumps(result)))

    study = rootcal.Study(OBSERVED, BOUNDS, budget=30, noisy=True, seed=0)
    first, second, *_ = study.ask()
    study.fail(first, rootcal.Discard())
    study.tell(second, OBSERVED)
    assert study.result().failures == 0 and study.result().history[0].reason == "discarded by the simulator"


@pytest.mark.parametrize("named", [False, True])
@usually
def test_summaries_of_mixed_scale_are_pointed_to_an_error_model_that_works(named):
    def claims(theta, rng):
        x = rng.gamma(theta[0], theta[1], 400)
        found = {"variance": x.var(), "mean": x.mean(), "small": np.mean(x < 500)}
        return found if named else list(found.values())

    fit = functools.partial(
        run, claims, claims([2, 600], np.random.default_rng(1)), [(0.5, 6), (100, 2000)], budget=150
    )
    plain, advised = fit(), fit(errors=SIMULATED)
    assert "Simulated()" in plain.warnings[codes(plain).index("drowned")] and "undetermined" not in codes(plain)
    shape, _, scale = stats.gamma.fit(np.random.default_rng(1).gamma(2, 600, 400), floc=0)
    assert advised.reliable and (abs(advised.theta - [shape, scale]) < advised.stderr).all()


def test_single_values_of_a_deterministic_simulator_are_not_pointed_to_a_model_that_would_raise():
    result = run(lambda t: {"big": 1e4 * t[0], "small": t[1]}, {"big": 2e4, "small": 0.5})
    assert "Normal" not in result.warnings[codes(result).index("drowned")]


def linear_posterior(sigma):
    return np.linalg.lstsq(DESIGN, SEEN)[0], sigma * np.sqrt(np.linalg.inv(DESIGN.T @ DESIGN).diagonal())


@pytest.mark.parametrize("model", [errors.Normal(1.0), SIMULATED])
@usually
def test_a_noisy_line_has_the_normal_posterior_and_its_bands(model):
    result = run(noisy_line, SEEN, [(-5, 9), (-1, 2)], budget=300, errors=model, posterior=True)
    mean, size = linear_posterior(1.0)
    assert result.reliable and "held-out runs" in result.status
    for draws, exact in zip(result.posterior.values(), map(stats.norm, mean, size)):
        assert stats.kstest(draws[0], exact.cdf).statistic < 0.17
    leverage = np.diag(DESIGN @ np.linalg.pinv(DESIGN))
    assert_allclose(np.diff(result.band(), axis=0)[0], 3.92 * np.sqrt(leverage), rtol=0.3)
    assert_allclose(np.diff(result.band(prediction=True), axis=0)[0], 3.92 * np.sqrt(1 + leverage), rtol=0.25)


@usually
def test_a_posterior_is_widened_for_noise_that_the_error_model_takes_for_independent():
    def shifted(theta, rng):
        return theta[0] + rng.standard_normal() + 0.3 * rng.standard_normal(25)

    seen = shifted([2], np.random.default_rng(0))
    result = run(shifted, seen, [(-10, 10)], budget=200, posterior=True)
    assert 0.75 < result.stderr[0] < 1.4 and "it was widened" in " ".join(str(result).split())
    assert codes(result) == ["posterior-check"] and "Simulated()" in result.warnings[0]
    advised = run(shifted, seen, [(-10, 10)], budget=0, reuse=result, errors=SIMULATED, posterior=True)
    assert advised.reliable and 0.75 < advised.stderr[0] < 1.4


@usually
def test_a_parameter_that_sets_only_the_noise_follows_its_prior_under_a_stated_model():
    def simulate(theta, rng):
        return line(theta) + theta[2] * rng.standard_normal(10)

    result = run(simulate, SEEN, [(-5, 9), (-1, 2), (0.5, 1)], budget=400, errors=errors.Normal(1.0), posterior=True)
    assert "theta2 follows its prior" in " ".join(str(result).split())


@usually
def test_a_rough_simulator_has_the_posterior_of_its_trend():
    def rippled(theta):
        return line(theta) + 0.7 * np.sin(1e4 * (theta[0] + 3 * theta[1]) * np.arange(1, 11))

    result = run(rippled, SEEN, [(-5, 9), (-1, 2)], budget=200, errors=errors.Normal(1.0), posterior=True)
    mean, size = linear_posterior(np.hypot(1, 0.7 / np.sqrt(2)))
    assert "posterior-check" not in codes(result) and "held-out runs" in result.status
    assert (abs(result.sample(2000, seed=0).mean(0) - mean) < 0.5 * size).all()
    assert_allclose(result.stderr, size, rtol=0.2)


def test_a_study_that_is_interrupted_within_a_round_resumes_to_the_same_answer(tmp_path):
    calls = []

    def interrupted(theta, rng):
        calls.append(theta)
        if len(calls) == 101:
            raise KeyboardInterrupt
        return noisy_line(theta, rng)

    fit = functools.partial(run, interrupted, SEEN, budget=140, errors=SIMULATED, batch=7)
    first = fit(journal=tmp_path / "a.db")
    assert first.runs == 100 and any(note.round for note in first._ledger.notes)
    assert story(fit(journal=tmp_path / "a.db")) == story(fit())
