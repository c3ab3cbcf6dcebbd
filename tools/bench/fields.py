"""The posterior of a field, beside the ensemble smoothers of iterative_ensemble_smoother at their best."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import product

import iterative_ensemble_smoother as ies
import numpy as np
import psutil
from harness import parallel
from iterative_ensemble_smoother.esmda_adaptive import TaperedAdaptiveESMDA
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import rootcal

BUDGETS, LARGER, SEEDS = (125, 250, 500, 1000), (4000,), 3
LINE = (np.arange(200.0)[:, None] + 0.5) / 200
SQUARE = (np.argwhere(np.ones((18, 18))) + 0.5) / 18
ENDS = np.random.default_rng(0).random((2, 104))
ALONG = np.linspace(0, 0.9999, 300)[:, None]
CROSSED = (18 * ALONG).astype(int) * 18 + (18 * (ENDS[0] + ALONG * (ENDS[1] - ENDS[0]))).astype(int)
RAYS = np.array([np.bincount(cells, minlength=324) / 300 for cells in CROSSED.T])


def rod(logs):
    """Temperatures along a rod, heated at one end and then throughout. The forecast is its resistance."""
    resistance, moment = (np.cumsum(np.exp(-logs) * weight) / 200 for weight in (1, LINE[:, 0]))
    held = resistance / resistance[-1]
    return np.r_[held[9::12], 4 * (moment[-1] * held - moment)[9::12], np.log(resistance[-1])]


def rays(logs):
    """Travel times between two boreholes. The last four rays are forecasts."""
    return RAYS @ np.exp(logs)


def lake(logs):
    """The logarithm of a lake's level on every fourth day, from its daily inflow. The last four are forecasts."""
    levels = [1.0]
    for inflow in np.exp(logs - 1):
        levels.append(levels[-1] + inflow - 0.15 * levels[-1] ** 1.3)
    return np.log(levels[4::4])


@dataclass
class Field:
    model: Callable
    cells: np.ndarray
    sensors: np.ndarray  # where each observation is, for localisation
    size: float  # of the prior
    length: float  # of its correlation
    sigma: float

    def __post_init__(self):
        self.covariance = self.size**2 * np.exp(-cdist(self.cells, self.cells) / self.length)
        self.root, rng, self.seen = np.linalg.cholesky(self.covariance), np.random.default_rng(1), len(self.sensors)
        self.observed = rng.normal(self.model(self.root @ rng.standard_normal(len(self.root))), self.sigma)
        self.observed[self.seen :] = np.nan

    def with_forecasts(self, fields):
        return np.array([np.r_[each, self.model(each)[self.seen :]] for each in fields])


ON_ROD = np.vstack([LINE[9::12]] * 2)
FIELDS = {
    "Rod, 200 values": Field(rod, LINE, ON_ROD, 1.0, 0.2, 0.01),
    "Boreholes, 324 values": Field(rays, SQUARE, np.column_stack([[0.5] * 100, ENDS.mean(0)[:100]]), 0.3, 0.3, 0.02),
    "Lake, 200 values": Field(lake, LINE, LINE[3::4][:-4], 0.7, 0.05, 0.05),
    "Rough rod, 200 values": Field(rod, LINE, ON_ROD, 1.5, 0.1, 0.01),
}


def _reference(name, steps=500_000):
    """The mean and the spread from MCMC, with autoregressive proposals that keep the Laplace approximation."""
    case, rng = FIELDS[name], np.random.default_rng(0)

    def residuals(z):
        return np.r_[(case.observed - case.model(case.root @ z))[: case.seen] / case.sigma, z]

    fit = optimize.least_squares(residuals, np.zeros(len(case.root)))
    axes = np.linalg.inv(np.linalg.qr(fit.jac, "r"))
    state, height, kept = np.zeros(len(axes)), -np.inf, []
    for step in range(steps):
        angle = 10 ** rng.uniform(-1.5, 0)
        proposal = np.cos(angle) * state + np.sin(angle) * rng.standard_normal(len(state))
        its = (proposal @ proposal - np.sum(residuals(fit.x + axes @ proposal) ** 2)) / 2
        if its - height > -rng.exponential():
            state, height = proposal, its
        if step >= steps // 10 and not step % 100:
            kept.append(case.root @ (fit.x + axes @ state))
    values = case.with_forecasts(kept)
    return values.mean(0), values.std(0)


def _distance(case, reference, fields):
    """The root mean square of the error in mean and in spread, over the field or the forecasts if that is larger."""
    (mean, size), values = reference, case.with_forecasts(fields[:1000])
    errors = np.hypot(values.mean(0) - mean, values.std(0) - size) / size
    return max(np.sqrt(np.mean(part**2)) for part in np.split(np.nan_to_num(errors, nan=np.inf), [len(case.root)]))


def _by_rootcal(name, reference, budget, seed):
    case, size = FIELDS[name], len(FIELDS[name].root)
    result = rootcal.calibrate(
        case.model,
        case.observed,
        [rootcal.Vector((-np.inf, np.inf), size)],
        priors={"theta0": stats.multivariate_normal(np.zeros(size), case.covariance)},
        errors=rootcal.errors.Normal(case.sigma),
        budget=budget,
        posterior=True,
        seed=seed,
        progress=False,
    )
    with warnings.catch_warnings(action="ignore"):
        return _distance(case, reference, result.sample(1000, seed=0)), result.reliable


def _smoothed(case, budget, rounds, localisation, seed):
    smoother, options = {
        "none": (ies.ESMDA, {}),
        "by correlation": (ies.AdaptiveESMDA, {"n_jobs": 1}),
        "tapered by correlation": (TaperedAdaptiveESMDA, {"n_jobs": 1}),
    }.get(localisation, (ies.LocalizedESMDA, {}))
    if smoother is ies.LocalizedESMDA:
        taper = np.exp(-((cdist(case.cells, case.sensors) / localisation) ** 2))
        options = {"localization_callback": lambda gain: gain * taper}
    smoother = smoother(np.full(case.seen, case.sigma**2), case.observed[: case.seen], alpha=rounds, seed=seed)
    members = case.root @ np.random.default_rng([seed, 1]).standard_normal((len(case.root), budget // rounds))
    for _ in range(rounds):
        outputs = np.array([case.model(each)[: case.seen] for each in members.T])
        smoother.prepare_assimilation(Y=outputs.T, truncation=1.0)
        members = smoother.assimilate_batch(X=members, **options)
    return members.T


def _by_smoother(name, reference, budget):
    """The median distance under the best of 18 settings. The three that do best on one seed are tried on all."""
    case = FIELDS[name]

    @cache
    def distance(setting, seed):
        with np.errstate(all="ignore"), suppress(ValueError):  # an ensemble may blow up
            return _distance(case, reference, _smoothed(case, budget, *setting, seed))
        return np.inf

    settings = product((2, 4, 8), ("none", "by correlation", "tapered by correlation", 0.2, 0.5, 1.0))
    best = sorted(settings, key=lambda setting: distance(setting, 0))[:3]
    return min((np.median([distance(setting, seed) for seed in range(SEEDS)]), str(setting)) for setting in best)


def _cost(size, observed):
    """Seconds in all, and the process's peak of memory in gigabytes, with 500 runs of a simulator that costs little."""
    x, peak = np.linspace(0, 1, size), [0]

    def simulate(logs):
        return np.interp(np.linspace(0, 1, observed), x, np.cumsum(np.exp(logs / 2)) / size)

    seen, start = np.random.default_rng(0).normal(simulate(np.sin(7 * x)), 0.02), time.perf_counter()
    bounds = [rootcal.Vector((-np.inf, np.inf), size, np.exp(-10 * abs(x - x[:, None])))]
    options = {"priors": {"theta0": stats.norm()}, "budget": 500, "posterior": True, "seed": 0, "progress": False}
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(rootcal.calibrate, simulate, seen, bounds, **options)
        while wait([running], 0.05).not_done:
            peak.append(psutil.Process().memory_info().rss)
    assert running.result().reliable
    return size, observed, time.perf_counter() - start, max(peak) / 1e9


def fields():
    references, found = dict(zip(FIELDS, parallel(_reference, [(name,) for name in FIELDS]))), {}
    for name, reference in references.items():
        ours = parallel(_by_rootcal, [(name, reference, *each) for each in product(BUDGETS, range(SEEDS))])
        theirs = parallel(_by_smoother, [(name, reference, budget) for budget in BUDGETS + LARGER])
        found[name] = {"rootcal": np.reshape(ours, (len(BUDGETS), SEEDS, 2)), "smoother": theirs}
        print(name, np.median(found[name]["rootcal"], 1).round(2).tolist(), theirs, flush=True)
    cost = [parallel(_cost, [sizes])[0] for sizes in ((600, 100), (5000, 10_000))]
    return {"budgets": BUDGETS + LARGER, "problems": found, "cost": cost}
