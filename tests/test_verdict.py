"""A result that calls itself reliable is right, and one that is not says why."""

import re

import numpy as np
import pytest
from conftest import BOUNDS, OBSERVED, line, noisy_line, run, story
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from seeds import usually

import rootcal

TIME = np.arange(20.0)
DECAY_BOUNDS = [(0, 5), (0.5, 10)]


def decay(t):
    return t[0] * np.exp(-TIME / t[1])


def measured(seed, model=decay, truth=(2, 3), sigma=0.05):
    clean = np.asarray(model(np.array(truth, float)))
    return clean + sigma * np.random.default_rng([seed, 1]).standard_normal(clean.shape)


def smooth_fit(seen):
    best, covariance = curve_fit(lambda _, *t: decay(t), None, seen, [2, 3])
    return best, np.sqrt(covariance.diagonal())


def codes(result):
    return [re.search(r"\[([\w-]+)\]$", text)[1] for text in result.warnings]


@pytest.mark.parametrize("batch", [None, 6])
@pytest.mark.parametrize(
    "simulate",
    [
        lambda t: decay(t) + 0.01 * np.sin(9e3 * t[0] * TIME + 5e3 * t[1]),
        lambda t: decay(t).round(2),
        lambda t: decay(t.round(2)),
    ],
    ids=["ripple", "printed output", "printed input"],
)
@pytest.mark.slow
@usually
def test_a_rough_output_has_the_error_bars_of_its_trend(simulate, batch):
    for seed in range(3):
        result, (best, errors) = (
            run(simulate, measured(seed), DECAY_BOUNDS, budget=90, batch=batch),
            smooth_fit(measured(seed)),
        )
        assert result.reliable and (abs(result.theta - best) < errors).all()
        assert_allclose(result.stderr, errors, rtol=0.35)
        assert_allclose(result.rmse, np.sqrt(np.mean((measured(seed) - simulate(result.theta)) ** 2)))


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 9), st.integers(1, 9), st.booleans())
@pytest.mark.slow
def test_the_width_of_the_bounds_changes_nothing(first, second, guided):
    options = {"initial": [1.5, 4], "budget": 60} if guided else {"budget": 120}
    result = run(decay, measured(0), [(0, 10.0**first), (1e-3, 10.0**second)], **options)
    assert not result.warnings
    assert_allclose([result.theta, result.stderr], smooth_fit(measured(0)), rtol=0.01)


@usually
def test_a_small_value_in_wide_bounds_is_not_on_its_bound():
    result = run(lambda t: t[0] * TIME, measured(0, lambda t: t[0] * TIME, [0.5]), [(0, 1e12)])
    assert result.reliable and abs(result.theta[0] - 0.5) < 0.01


@pytest.mark.slow
def test_a_fixed_seed_is_named_and_integer_is_not():
    def beds(t, rng):
        now = 0
        return [now := now + rng.poisson(t[0]) - rng.binomial(now, 1 / t[1]) for _ in range(40)]

    seen = beds([12, 5], np.random.default_rng(0))
    results = [
        run(lambda t, s=s: beds(t, np.random.default_rng(s)), seen, [(2, 30), (1.5, 20)], budget=90)
        for s in range(1, 6)
    ]
    assert not any(result.reliable or "Integer" in str(result) for result in results)
    assert sum("fixed seed" in result.warnings[0] for result in results) >= 4


@usually
def test_an_exact_fit_on_a_staircase_is_not_certain():
    assert codes(run(lambda t: np.floor(t[0] * TIME[:4]), np.floor(1.4 * TIME[:4]), [(0, 3)])) == ["rough"]


def test_an_unfinished_search_says_so():
    def valley(t):
        return np.tile(np.r_[100 * (t[1:] - t[:-1] ** 2), t[:-1]], 2)

    for seed in range(3):
        result = run(
            valley, measured(seed, valley, [1] * 6, 0.003), [(-2, 2)] * 6, budget=42, initial=[-1.2, 1] * 3, seed=seed
        )
        assert not result.reliable and len(result.warnings) == 1 and "; converged" not in result.status


@usually
def test_a_local_minimum_is_not_blamed_on_the_data():
    def peaks(t):
        x = np.linspace(0, 10, 100)
        return sum(a * np.exp(-(((x - centre) / 0.05) ** 2)) for a, centre in np.reshape(t, (-1, 2)))

    result = run(peaks, measured(0, peaks, [2, 1.5, 1, 4, 2, 8.5]), [(0, 4), (-300, 500)] * 3, budget=120)
    assert result.rmse > 0.1 and codes(result) in (["stuck"], ["unfinished"])  # both blame the search


@usually
def test_one_cause_is_one_warning_and_the_worst_comes_first():
    result = run(
        lambda t: None if t[2] > 0.8 else line(t), measured(0, line, [2, 0.5]), BOUNDS + [(0, 1)] * 3, budget=90
    )
    assert codes(result)[0] in ("beside-failures", "undetermined") and codes(result)[-1] == "failed-runs"
    assert sum("'theta2', 'theta3' or 'theta4'" in text for text in result.warnings) == 1


@pytest.mark.slow
@usually
def test_a_noisy_rmse_is_that_of_the_answer():
    def wave(t, rng):
        return t[1] * np.cos(t[0] * TIME / 2) + 0.3 * rng.standard_normal(20)

    seen = 1.5 * np.cos(2 * TIME)
    for seed in range(6):  # most of these end in a local minimum, where the metamodel is poor
        result = run(wave, seen, [(0.5, 6), (0.5, 3)], budget=45, seed=seed)
        truth = np.sqrt(np.mean((seen - result.theta[1] * np.cos(result.theta[0] * TIME / 2)) ** 2))
        assert abs(result.rmse - truth) < 0.2 and (truth < 0.3 or not result.reliable)


@pytest.mark.parametrize("simulate", [line, noisy_line])
@pytest.mark.parametrize("batch", [None, 4])
@pytest.mark.slow
@usually
def test_early_stop_hands_back_the_budget_and_the_journal_remembers(simulate, batch, tmp_path):
    seen = noisy_line([2, 0.5], np.random.default_rng(0))
    options = {"budget": 500, "batch": batch, "journal": tmp_path / "s.db"}
    early = run(simulate, seen, early_stop=True, **options)
    assert early.reliable and early.runs <= 180 and "confirmed" in early.stopped
    assert (abs(early.theta - np.polyfit(np.arange(10), seen, 1)[::-1]) < early.stderr).all()
    assert repr(rootcal.load(tmp_path / "s.db")) == repr(early) == repr(run(simulate, seen, early_stop=True, **options))
    assert run(simulate, seen, **options | {"budget": 200}).runs == 200


@pytest.mark.parametrize(
    ("simulate", "bounds", "noisy"),
    [
        (lambda t, rng: decay(t).round(1), DECAY_BOUNDS, False),
        (lambda t, rng: decay(t) + 0.05 * rng.standard_normal(20), [(0, 1e6), (1e-3, 1e6)], True),
    ],
)
@pytest.mark.slow
def test_checks_and_zooms_resume_exactly(simulate, bounds, noisy, tmp_path):
    options = {"budget": 90, "noisy": noisy, "seed": 0}
    while True:
        with rootcal.Study(measured(0), bounds, journal=tmp_path / "s.db", **options) as study:
            if not (runs := study.ask()):
                break
            study.tell(runs[0], simulate(runs[0].theta, runs[0].rng))
    assert story(study.result()) == story(run(simulate, measured(0), bounds, **options))


def test_early_stop_must_be_true_or_false():
    with pytest.raises(ValueError, match="early_stop"):
        run(observed=OBSERVED, early_stop="yes")


@pytest.mark.slow
@usually
def test_a_larger_budget_finishes_a_check_that_had_no_room(tmp_path):
    for budget in range(8, 22):
        options = {"noisy": False, "journal": tmp_path / f"{budget}.db"}
        run(decay, measured(0), DECAY_BOUNDS, budget=budget, **options)
        assert run(decay, measured(0), DECAY_BOUNDS, budget=40, **options).reliable


@usually
def test_errors_that_grow_with_the_signal_and_repeats_that_drift_are_named():
    chance = np.random.default_rng(0).standard_normal((6, 20))
    assert codes(run(decay, decay([2, 3]) * (1 + 0.1 * chance[1]), DECAY_BOUNDS)) == ["uneven"]
    repeats = decay([2, 9]) * (1 + 0.1 * chance[:, :1]) + 0.02 * chance
    assert codes(run(decay, repeats, [(0, 5), (1, 20)])) == ["correlated"]


@pytest.mark.slow
@usually
def test_accidental_failures_leave_a_result_reliable():
    def unlucky(t, rng):
        return None if rng.random() < 0.15 else decay(t)

    assert all(run(unlucky, measured(0), DECAY_BOUNDS, budget=60, noisy=False, seed=s).reliable for s in range(5))
