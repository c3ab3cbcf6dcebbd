"""Forecasts of stochastic simulators beside rejection ABC, and the cost of a large prediction."""

import time
import tracemalloc
import warnings

import numpy as np
from harness import parallel

import rootcal

SEEN, AHEAD, RUNS, SEEDS = 30, 10, 400, 20


def _path(start, step, report):
    state, reports = start, []
    for _ in range(SEEN + AHEAD):
        reports.append(report(state := step(state)))
    return np.array(reports, float).T


def colony(theta, rng):
    """A growing colony, of which a share is counted"""
    start = np.full(np.shape(theta[0]), 10)
    return _path(
        start, lambda n: 1 + rng.poisson(n * np.exp(theta[0] * (1 - n / 3000))), lambda n: rng.poisson(theta[1] * n)
    )


def ward(theta, rng):
    """The beds in use on a ward"""
    return _path(
        np.full(np.shape(theta[0]), 20), lambda n: rng.binomial(n, 1 - theta[1]) + rng.poisson(theta[0]), np.copy
    )


def price(theta, rng):
    """A geometric random walk, read with error"""
    shape = np.shape(theta[0])
    return _path(
        np.zeros(shape), lambda x: rng.normal(x + theta[0], 0.06), lambda x: theta[1] * np.exp(rng.normal(x, 0.03))
    )


MODELS = {colony: [(0.05, 0.25), (0.3, 0.9)], ward: [(2, 12), (0.03, 0.25)], price: [(-0.02, 0.05), (50, 200)]}


def _by_rejection(model, seen, runs, rng):
    """The futures of the runs whose means over five days, in square roots, are nearest to the data's."""
    pool = model(rng.uniform(*np.transpose(MODELS[model]), (runs, 2)).T, rng)
    summaries = np.sqrt(np.vstack([seen, pool[:, :SEEN]]).reshape(runs + 1, -1, 5).mean(2))
    return pool[np.argsort(((summaries[1:] - summaries[0]) ** 2).sum(1))[: int(runs**0.5)], SEEN:]


def _forecast(model, seed):
    """For each tool, the interval score of the total that is to come, and whether its 90% interval holds."""
    rng = np.random.default_rng([seed, 7])
    y = model(rng.uniform(*np.transpose(MODELS[model])), rng)
    options = {"errors": rootcal.errors.Simulated(), "posterior": True, "budget": RUNS, "seed": seed, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        result = rootcal.calibrate(model, np.r_[y[:SEEN], [np.nan] * AHEAD], MODELS[model], **options)
        futures = {"rootcal": result.predict(prediction=True, seed=0).draws[:, SEEN:]}
    futures |= {f"ABC, {runs:,} runs": _by_rejection(model, y[:SEEN], runs, rng) for runs in (RUNS, 100_000)}
    found, total = {}, y[SEEN:].sum()
    for tool, paths in futures.items():
        low, high = np.quantile(paths.sum(1), [0.05, 0.95], method="weibull")
        found[tool] = (high - low + 20 * max(low - total, total - high, 0)) / total, low <= total <= high
    return found


def _cost(size=10_000):
    """Own seconds and the peak of memory in megabytes, for each kind of prediction of so many outputs."""
    x, rng, found = np.linspace(0, 3, size), np.random.default_rng(0), {}
    options = {"bounds": [(0, 5), (0.1, 3)], "posterior": True, "seed": 0, "progress": False}

    def decay(theta):
        return theta[0] * np.exp(-theta[1] * x)

    def drifting(theta, rng):
        return decay(theta) + 0.002 * rng.standard_normal(size).cumsum()

    smooth = rootcal.calibrate(decay, rng.normal(decay([2, 1]), 0.1), budget=120, **options)
    past = np.where(x < 2, drifting([2, 1], rng), np.nan)
    noisy = rootcal.calibrate(drifting, past, errors=rootcal.errors.Simulated(), budget=RUNS, **options)
    for name, call in {
        "A function, emulated from 30 runs": lambda: smooth.predict(decay, budget=30, progress=False),
        "New observations of the calibrated outputs": lambda: smooth.predict(prediction=True),
        "A stochastic forecast from the past": lambda: noisy.predict(prediction=True),
    }.items():
        tracemalloc.start()
        start = time.perf_counter()
        call()
        found[name] = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return found


def predictions():
    forecasts = {}
    for model in MODELS:
        rows = parallel(_forecast, [(model, seed) for seed in range(SEEDS)])
        forecasts[model.__doc__] = {tool: np.mean([row[tool] for row in rows], 0) for tool in rows[0]}
    return {"forecasts": forecasts, "cost": parallel(_cost, [(10_000,)])[0]}
