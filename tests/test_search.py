"""The search answers with the best fit that it found, and what its status says is true."""

import itertools
import re
from unittest.mock import patch

import numpy as np
import pytest
from conftest import BOUNDS, OBSERVED, codes, line, noisy_line, run
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.special import expit
from seeds import usually

import rootcal
from rootcal._search.vector import search

X = np.linspace(0, 1, 60)
SHAPES = [
    lambda u: 3 * u * X,
    lambda u: np.exp(-(0.3 + 20 * u) * X),
    lambda u: 0.5 * np.sin((5 + 60 * u) * X),
    lambda u: np.exp(-(((X - u) / 0.08) ** 2)),
    lambda u: np.tanh(30 * (u - 0.5)) * X**2,
    lambda u: (u - 0.5) ** 2 * np.cos(4 * X),
]
problems = st.tuples(st.lists(st.sampled_from(SHAPES), min_size=1, max_size=3), st.integers(0, 10**6))


def random_problem(shapes, seed):
    """A smooth model, its data, and a budget."""
    rng = np.random.default_rng(seed)

    def model(theta):
        return sum(shape(u) for shape, u in zip(shapes, theta))

    seen = model(rng.random(len(shapes))) + 10 ** rng.uniform(-2.5, -0.3) * rng.standard_normal(len(X))
    return model, seen, int(rng.integers(3, 30)) * (len(shapes) + 1)


def excess(result, model, seen):
    """How far the answer lies above the best run, in chi-square."""
    least = min(np.sum((seen - record.output) ** 2) for record in result.history if record.output is not None)
    return len(seen) * (np.sum((seen - model(result.theta)) ** 2) / least - 1)


@settings(max_examples=50, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(problems, st.sampled_from([None, None, 4]), st.booleans())
@pytest.mark.slow
def test_on_smooth_output_the_answer_is_the_best_run_and_the_status_is_true(problem, batch, early_stop):
    (model, seen, budget), ends, record_end = random_problem(*problem), [], search.record_end

    def watch(evidence, state, descent):
        ends.append((evidence.points[descent.centre].copy(), descent.separate))
        record_end(evidence, state, descent)

    with patch.object(search, "record_end", watch):
        options = {"budget": budget, "batch": batch, "early_stop": early_stop, "noisy": False, "seed": problem[1]}
        result = run(model, seen, [(0, 1)] * len(problem[0]), **options)
    assert excess(result, model, seen) < 1e-4

    counts = re.search(r"(\d+) of (\d+) separate", result.status)
    reached, made = map(int, counts.groups()) if counts else (0, 0)
    misfit = np.linalg.norm(seen - model(result.theta))
    there = [end for end, _ in ends if np.linalg.norm(model(end) - model(result.theta)) < misfit / 2]
    assert reached <= max(len(there), 1) and made - sum(separate for _, separate in ends) in (0, 1)
    assert result.runs == len(result.history) and result.reliable == result.status.startswith("reliable")
    if result.stopped == "the budget is spent":
        assert result.runs == budget
    else:
        assert early_stop and "confirmed" in result.stopped and reached >= 3 and "; converged" in result.status


@pytest.mark.parametrize(
    ("points", "height", "sigma", "budget", "seed"),
    [(2000, 0.4, 1, 300, 25), (2000, 0.4, 1, 300, 26), *((100, 0, 0.2, 120, seed) for seed in range(8))],
)
@pytest.mark.slow
@usually
def test_curvature_is_not_taken_for_roughness(points, height, sigma, budget, seed):
    time = np.linspace(0, 1, points)

    def model(t):
        return t[0] * time + t[1] * np.sin(t[2] * time)

    seen = model([20, height, 70]) + sigma * np.random.default_rng(seed).standard_normal(points)
    result = run(model, seen, [(0, 40), (0, 1), (10, 100)], budget=budget, seed=seed)
    assert excess(result, model, seen) < 1e-3 and "rough" not in codes(result)
    if height and any(abs(record.theta[::2] - [20, 70]).max() < 0.5 for record in result.history):
        assert abs(result.theta[2] - 70) < 0.5 and codes(result) in ([], ["unfinished"])  # a wave needs two descents


@pytest.mark.parametrize("frequency", [300, 3000])
@pytest.mark.slow
@usually
def test_a_smooth_ripple_on_a_trend_gives_no_narrow_interval(frequency):
    time = np.linspace(0, 10, 500)

    def trend(t):
        return t[0] * np.exp(-time / t[1])

    for seed in range(3):
        seen = trend([2, 3]) + 0.05 * np.random.default_rng(seed).standard_normal(500)
        result = run(
            lambda t: trend(t) + 0.01 * np.sin(frequency * t.sum() + time**3), seen, [(0, 5), (1, 9)], budget=90
        )
        covariance = curve_fit(lambda _, *t: trend(t), None, seen, [2, 3])[1]
        assert not result.reliable or (result.stderr > 0.7 * np.sqrt(covariance.diagonal())).all()


@usually
def test_a_second_fit_as_good_as_the_first_is_noticed():
    seen = OBSERVED + 0.1 * np.random.default_rng(0).standard_normal(10)
    assert codes(run(lambda t: line([(t[0] - 2.5) ** 2, t[1]]), seen, budget=90)) == ["not-unique"]


@usually
def test_a_trust_region_shrinks_where_the_model_misleads():
    result = run(lambda t: [abs(t[0] - 0.3) + 1, 3 * abs(t[1] - 0.6) + 1], [0, 0], [(0, 1)] * 2, budget=29, noisy=False)
    sides = [np.ptp(step.box, axis=0).max() for step in result.steps]
    assert min(sides) < sides[0] / 20
    assert_allclose(result.theta, [0.3, 0.6], atol=0.02)


@pytest.mark.slow
@usually
def test_reused_runs_are_not_replicated():
    grid, rng = np.linspace(0.1, 4.9, 40)[:, None], np.random.default_rng(0)

    def simulate(t, rng):
        return noisy_line([t[0], 0.5], rng)

    reuse = grid, [simulate(t, rng) for t in grid]
    result = run(simulate, bounds=[(0, 5)], method="root", reuse=reuse, budget=150)
    assert len({record.theta[0] for record in result.history} - set(grid[:, 0])) >= 14
    assert abs(result.theta[0] - 2) < 0.15


@pytest.mark.parametrize("method", ["vector", "minimize"])
@pytest.mark.slow
def test_every_point_is_run_before_that_is_said(method):
    mixing = np.random.default_rng(0).standard_normal((10, 4))
    result = run(lambda t: mixing @ t, mixing @ [1, 0, 2, 1], [rootcal.Integer(0, 2)] * 4, budget=200, method=method)
    assert {tuple(record.theta) for record in result.history} == set(itertools.product(range(3), repeat=4))
    assert result.stopped.startswith("every point")


# From the NIST Statistical Reference Datasets for nonlinear regression: the model, x, y, and the certified fit.
NIST = {
    "Rat43": (
        lambda b, x: b[0] * expit(b[2] * x - b[1]) ** (1 / b[3]),
        np.arange(1.0, 16),
        np.fromstring(
            "16.08 33.83 65.8 97.2 191.55 326.2 386.87 520.53 590.03 651.92 724.93 699.56 689.96 637.56 717.41", sep=" "
        ),
        [699.6415127, 5.2771253025, 0.75962938329, 1.2792483859],
        [16.302297817, 2.0828735829, 0.19566123451, 0.68761936385],
    ),
    "BoxBOD": (
        lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
        np.array([1, 2, 3, 5, 7, 10]),
        [109, 149, 149, 191, 213, 224],
        [213.80940889, 0.54723748542],
        [12.354515176, 0.10455993237],
    ),
}


@pytest.mark.parametrize("name", NIST)
@pytest.mark.parametrize("width", [1.5, 2, 3, 5])
@pytest.mark.slow
@usually
def test_the_certified_standard_errors_are_met(name, width):
    model, x, y, best, errors = NIST[name]
    result = run(lambda b: model(b, x), y, np.outer(best, [1 / width, width]).tolist(), budget=150)
    assert_allclose(result.theta, best, rtol=1e-3)
    assert_allclose(result.stderr, errors, rtol=0.02)


def test_errors_of_uneven_size_are_not_taken_for_correlated():
    evidence, rng = run()._ledger.evidence(), np.random.default_rng(0)
    uneven = rng.standard_normal((2000, 54)) * np.exp(-np.linspace(0, 5, 54))
    persistent = np.cumsum(rng.standard_normal((200, 54)), axis=1)
    assert np.mean([np.greater(*evidence.correlation(errors)) for errors in uneven]) < 0.005
    assert np.mean([np.greater(*evidence.correlation(errors - errors.mean())) for errors in persistent]) > 0.95


@pytest.mark.parametrize("simulate", [line, noisy_line])
@pytest.mark.slow
@usually
def test_a_range_that_leaves_out_the_truth_is_named(simulate):
    result = run(simulate, line([30, 0.5]), BOUNDS, budget=180)
    assert "on-bound" in codes(result) and "stuck" not in codes(result)


@usually
def test_a_worse_minimum_is_not_counted_beside_a_large_signal():
    def model(t):
        return np.r_[100 * X, 20 * (t - 0.25) * (t - 0.7), 0.1 * (t - 0.25)]

    seen = model(np.array([0.25])) + 1e-3 * np.random.default_rng(0).standard_normal(62)
    reached, made = map(int, re.search(r"(\d+) of (\d+)", run(model, seen, [(0, 1)], budget=80).status).groups())
    assert 0.2 < reached / made < 0.8


@usually
def test_a_wave_has_the_error_bars_of_its_derivatives():
    """Its far probes see no trend, since they lie many periods away."""
    time, truth = np.linspace(0, 1, 2000), [0.4, 70]

    def model(t):
        return t[0] * np.sin(t[1] * time)

    seen = model(truth) + np.random.default_rng(0).standard_normal(2000)
    result = run(model, seen, [(0, 1), (10, 1000)], initial=truth, budget=60)
    assert_allclose(result.stderr**2, curve_fit(lambda _, *t: model(t), None, seen, truth)[1].diagonal(), rtol=0.04)


@usually
def test_a_good_fit_that_can_still_gain_has_not_converged():
    seen = 3 * np.exp(-4 * X) + 1e-3 * np.random.default_rng(0).standard_normal(60)
    result = run(lambda t: t[0] * np.exp(-t[1] * X), seen, [(0, 5), (0.5, 9)], budget=5, noisy=False)
    assert codes(result) == ["unfinished"] and 0.002 < result.rmse < 0.2
