"""Intervals when the user does not know how the data err: `errors="auto"` beside the usual remedies.

Each tool gives 95% intervals for the three parameters of a storm's hydrograph, from 150 values.
"""

import warnings
from itertools import product

import numpy as np
from harness import parallel
from scipy import stats
from scipy.optimize import least_squares, minimize
from scipy.signal import lfilter

import rootcal

TIME = np.linspace(0.2, 30, 150)
BOUNDS, TRUTH, RUNS, SEEDS = np.array([(2, 40), (1, 12), (0, 6)]), np.array([12, 4, 2]), 80, 40


def hydrograph(theta):
    return theta[0] * TIME / theta[1] * np.exp(1 - TIME / theta[1]) + theta[2]


def _lingering(rng, share):
    return lfilter([np.sqrt(1 - share**2)], [1, -share], rng.standard_normal(len(TIME) + 100))[100:]


ERRORS = {
    "Independent": lambda mean, rng: 0.5 * _lingering(rng, 0),
    "A share of the flow": lambda mean, rng: 0.12 * mean * _lingering(rng, 0),
    "Correlated": lambda mean, rng: 0.5 * _lingering(rng, 0.8),
    "Both of those": lambda mean, rng: 0.12 * mean * _lingering(rng, 0.8),
    "Correlated, and independent on top": lambda mean, rng: 0.3 * _lingering(rng, 0.9) + 0.4 * _lingering(rng, 0),
    "One outlier in twenty": lambda mean, rng: 0.3 * _lingering(rng, 0) * np.where(rng.random(len(mean)) < 0.05, 10, 1),
}


def _rootcal(model, observed, seed):
    options = {"errors": "auto", "budget": RUNS, "seed": seed, "progress": False}
    return rootcal.calibrate(model, observed, BOUNDS.tolist(), **options).interval()


def _least_squares(model, observed, **covariance):
    from statsmodels.api import OLS

    fit = least_squares(lambda theta: model(theta) - observed, BOUNDS.mean(1), bounds=BOUNDS.T)
    return fit.x[:, None] + OLS(-fit.fun, fit.jac).fit(use_t=True, **covariance).conf_int()


def _general_likelihood(model, observed, seed):
    """The errors have a size linear in the flow, and are autoregressive with Student's t shocks."""
    from statsmodels.tools.numdiff import approx_hess

    def cost(values, mean):
        size, (share, shape) = np.exp(values[0]) + np.exp(values[1]) * abs(mean), values[2:]
        shocks = lfilter([1, -np.tanh(share)], 1, (observed - mean) / size)
        shocks[0] /= np.cosh(share)
        return (
            np.log(size * np.r_[np.cosh(share), np.ones(len(size) - 1)]).sum()
            - stats.t.logpdf(shocks, 2 + np.exp(shape)).sum()
        )

    start = least_squares(lambda theta: model(theta) - observed, BOUNDS.mean(1), bounds=BOUNDS.T).x
    known = {}  # a point that differs only in the errors' values needs no new run

    def whole(x):
        if (key := x[:3].tobytes()) not in known:
            known[key] = model(x[:3])
        return cost(x[3:], known[key])

    limits = [*BOUNDS, (-8, 2), (-8, 1), (-3, 3), (-2, 5)]
    best = minimize(whole, [*start, -1.5, -3.5, 0, 2], bounds=limits).x
    covariance = np.linalg.pinv(approx_hess(best, whole), 1e-7, hermitian=True)
    return best[:3, None] + np.outer(np.sqrt(abs(covariance.diagonal()[:3])), [-1.96, 1.96])


TOOLS = {
    "rootcal": _rootcal,
    "General likelihood": _general_likelihood,
    "Newey–West": lambda model, observed, seed: _least_squares(
        model, observed, cov_type="HAC", cov_kwds={"maxlags": 12}
    ),
    "Least squares": lambda model, observed, seed: _least_squares(model, observed),
}


def outcome(tool: str, name: str, seed: int) -> tuple[np.ndarray, float, int]:
    """The interval score of each parameter, the share of intervals that hold, and the runs made."""
    rng, runs = np.random.default_rng([seed, 21]), []
    truth = TRUTH * rng.uniform(0.8, 1.2, 3)
    observed = (mean := hydrograph(truth)) + ERRORS[name](mean, rng)
    with warnings.catch_warnings(action="ignore"):
        low, high = TOOLS[tool](lambda theta: runs.append(1) or hydrograph(theta), observed, seed).T
    missed = (low - truth).clip(0) + (truth - high).clip(0)
    return high - low + 40 * missed, np.mean(missed == 0), len(runs)


def learned_errors() -> dict:
    """For each kind of error and tool: the interval score over rootcal's, how often intervals hold, and the runs."""
    found = {}
    for name in ERRORS:
        tools = {tool: list(zip(*parallel(outcome, product([tool], [name], range(SEEDS))))) for tool in TOOLS}
        ours = np.mean(tools["rootcal"][0], 0)
        found[name] = {
            tool: [np.exp(np.log(np.mean(scores, 0) / ours).mean()), np.mean(held), np.median(runs)]
            for tool, (scores, held, runs) in tools.items()
        }
    return found
