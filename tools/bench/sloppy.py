"""Models with a few stiff directions, many sloppy ones, and plateaus on every side.

Parameters are powers of ten. For each seed the truth is moved, and the box is placed round it at random. A calibration
reaches the fit if its chi-square is no more than that of the truth, within 30(d + 1) runs and with no starting point.
"""

import warnings
from contextlib import suppress

import numpy as np
from harness import losses_until
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.special import gammainc

import rootcal

HOURS = np.geomspace(0.05, 60, 24)
RAIN, PUMPED = np.random.default_rng(3).gamma(0.3, 8, 300), np.repeat(np.random.default_rng(4).uniform(0, 2, 10), 30)


def decays(p):
    """Three exponentials, on a log scale."""
    return np.log(np.exp(-np.outer(HOURS, p[3:])) @ p[:3] + 1e-3)[None]


def compartments(p):
    """A drug in five compartments, of which three are sampled."""
    rates = np.zeros((6, 6))
    rates[[1, 2, 1, 3, 1, 4, 5, 5, 5], [0, 1, 2, 1, 3, 3, 1, 2, 4]] = p[:9]
    step, state, states = expm((rates - np.diag(rates.sum(0))) * 0.25), np.eye(6)[0], []
    for _ in range(8):  # the steps double
        for _ in range(2):
            states.append(state := step @ state)
        step = step @ step
    return np.transpose(states)[[1, 2, 4]] * p[9:, None]


def cascade(p):
    """Dose responses of three saturating stages, with and without an inhibitor."""
    dose, inhibitor, stages = np.tile(np.geomspace(0.01, 100, 10), 2), np.repeat([0, 1], 10), []
    for basal, most, half, block in p.reshape(3, 4):
        stages.append(dose := basal + most * dose / (half * (1 + inhibitor / block) + dose))
    return np.array(stages)


def pathway(p):
    """An enzyme pathway with feedback, by differential equations."""
    a, b, c, d, e, f, g, h, i, j = p.tolist()

    def change(state, time):
        x, y, z = state.tolist()
        first, second = c * x / (d + abs(x)), e * y / (f + abs(y))
        return a / (1 + (z / b) ** 2) - first - i * x, first - second - j * y, second - g * z

    with warnings.catch_warnings(action="error"):
        try:
            return odeint(change, [0, 0, 0], np.linspace(0, 40, 17), rtol=1e-7, atol=1e-10)[1:].T * [[1], [1], [h]]
        except Warning:
            return np.full((3, 16), np.nan)


def groundwater(p):
    """A head that answers rain, evaporation and a pump, each through a gamma response."""
    days, head = np.arange(301), 0
    evaporation = 1 + np.sin(days[1:] / 20)
    for stress, (gain, shape, time) in zip((RAIN, -evaporation, -PUMPED), p.reshape(3, 3)):
        head = head + gain * lfilter(np.diff(gammainc(shape, days / time)), 1, stress)
    return head[None, ::3]


MODELS = {
    model.__name__: (model, np.log10(usual))
    for model, usual in [
        (decays, [10, 2, 0.3, 4, 0.5, 0.04]),
        (groundwater, [1, 1.5, 10, 1, 2, 8, 2, 1, 30]),
        (pathway, [1, 0.5, 2, 3, 0.7, 1, 0.2, 20, 0.05, 0.02]),
        (compartments, [1.5, 0.4, 0.1, 0.3, 0.2, 0.1, 0.1, 0.02, 0.05, 30, 2, 0.5]),
        (cascade, [0.1, 5, 1, 0.3, 0.02, 1, 2, 1, 0.5, 30, 0.4, 0.5]),
    ]
}


def _rootcal(residual, data, d, budget, seed):
    with suppress(rootcal.SimulatorError), warnings.catch_warnings(action="ignore"):
        options = {"budget": budget, "noisy": False, "seed": seed, "progress": False}
        rootcal.calibrate(lambda point: data - residual(point), data, [(0, 1)] * d, **options)


def _restarted(descend):
    """A peer starts near the middle, and then from random points. A failed run gives it large residuals."""

    def solve(residual, data, d, budget, seed):
        rng, reach = np.random.default_rng(seed), 0.1
        np.random.seed(seed)
        while True:
            start, reach = 0.5 + rng.uniform(-reach, reach, d), 0.4
            with suppress(np.linalg.LinAlgError, ValueError), warnings.catch_warnings(action="ignore"):
                descend(lambda point: np.nan_to_num(residual(point), nan=1e6).clip(-1e10, 1e10), start, budget)

    return solve


def _dfols(residual, start, budget):
    import dfols

    dfols.solve(residual, start, bounds=(np.zeros_like(start), np.ones_like(start)), maxfun=budget, rhoend=1e-5)


def _scipy(residual, start, budget):
    least_squares(residual, start, bounds=(0, 1), diff_step=1e-5, ftol=1e-4)


SOLVERS = {"rootcal": _rootcal, "DFO-LS": _restarted(_dfols), "SciPy": _restarted(_scipy)}


def runs_to_reach(solver: str, name: str, decades: float, seed: int) -> float:
    """In multiples of d + 1; infinite if the fit is never reached."""
    (model, usual), rng = MODELS[name], np.random.default_rng([seed, 8])
    d, truth = len(usual), usual + rng.uniform(-0.3, 0.3, len(usual))
    low, exact = truth - decades * rng.uniform(0.2, 0.8, d), model(10**truth)
    sigma, chance = 0.03 * exact.std(1, keepdims=True), rng.standard_normal(exact.shape)
    observed, target, budget = exact + sigma * chance, np.sum(chance**2), 30 * (d + 1)

    def evaluate(point):
        with np.errstate(all="ignore"):
            residual = np.ravel((observed - model(10 ** (low + decades * np.clip(point, 0, 1)))) / sigma)
            return residual, residual @ residual

    def solve(residual):
        SOLVERS[solver](residual, np.ravel(observed / sigma), d, budget, seed)

    losses = losses_until(solve, evaluate, target, budget)
    return len(losses) / (d + 1) if losses[-1] <= target else np.inf
