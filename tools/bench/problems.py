"""The project's benchmark problems.

A model maps (theta, rng, runs) to an array (runs, outputs). A case is a model with a truth drawn afresh for each
seed, so no setting can be tuned to where one answer lies.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.stats import qmc

Model = Callable[[np.ndarray, np.random.Generator, int], np.ndarray]


@dataclass(frozen=True)
class Problem:
    model: Model
    bounds: list[tuple[float, float]]
    noisy: bool = False
    error: float = 0.0  # measurement error over the output's spread; if noisy, 1 observes one draw
    on_bound: bool = False  # whether the first parameter's truth lies beyond its range

    @property
    def budget(self) -> int:
        return (60 if self.noisy else 8) * (len(self.bounds) + 1)


PROBLEMS: dict[str, Problem] = {}


def problem(*bounds: tuple[float, float], **options: bool | float) -> Callable[[Model], Model]:
    def register(model: Model) -> Model:
        PROBLEMS[model.__name__] = Problem(model, list(bounds), **options)
        return model

    return register


@problem((0.1, 3))
def one_output(t, rng, n):
    """One saturating number."""
    return np.array([[np.tanh(t[0]) + 0.1 * t[0] ** 2]])


@problem((0.5, 4), (0.05, 0.5), (5, 50), error=0.05)
def oral_dose(t, rng, n):
    """Drug concentration: absorption, elimination, volume."""
    hours = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24])
    return (100 * t[0] / (t[2] * (t[0] - t[1] + 1e-12)) * (np.exp(-t[1] * hours) - np.exp(-t[0] * hours)))[None]


@problem((0.1, 3), (1, 20), error=0.02)
def growth(t, rng, n):
    """Exponential growth: residuals span ten orders of magnitude."""
    return (t[1] * np.exp(t[0] * np.arange(9)))[None]


@problem((0.5, 6), (0.02, 0.5), (0.5, 3), error=0.05)
def oscillator(t, rng, n):
    """A damped spring of unknown frequency: many local minima."""
    time = np.linspace(0, 10, 60)
    return (t[2] * np.exp(-t[1] * time) * np.cos(t[0] * time))[None]


@problem((0.4, 1.6), (0.1, 0.6), (0.08, 0.35), (0.1, 0.9), error=0.05)
def seir(t, rng, n):
    """Reported cases of an SEIR epidemic."""

    def flow(y, _):
        infections = t[0] * y[0] * y[2]
        return -infections, infections - t[1] * y[1], t[1] * y[1] - t[2] * y[2]

    return (1e4 * t[3] * t[1] * odeint(flow, (0.995, 0, 0.005), np.arange(0, 80, 2), rtol=1e-9, atol=1e-11)[:, 1])[None]


RAIN = np.random.default_rng(7).gamma(0.3, 12, 400)


@problem((0.2, 0.8), (0, 8), (0.2, 0.9), (0.005, 0.1), (0.1, 0.9), error=0.2, on_bound=True)
def catchment(t, rng, n):
    """Rain above a threshold through a quick and a slow store; the best fit is on a bound."""
    excess = t[0] * np.maximum(RAIN - t[1], 0)
    quick = lfilter([t[2] ** 2], np.convolve([1, t[2] - 1], [1, t[2] - 1]), excess)
    return (t[4] * quick + (1 - t[4]) * lfilter([t[3]], [1, t[3] - 1], excess))[None]


@problem((0.5, 3), (1, 5), (0.5, 2), (0.5, 3), (5, 9), (0.5, 2), (0, 1), error=0.03)
def spectrum(t, rng, n):
    """Two overlapping peaks, and a seventh parameter with no effect."""
    x = np.linspace(0, 10, 80)
    return sum(a * np.exp(-(((x - centre) / width) ** 2) / 2) for a, centre, width in t[:6].reshape(2, 3))[None]


@problem(*[(0.2, 3)] * 8)
def reactions(t, rng, n):
    """A chain of five species with four reversible reactions."""
    rates = np.diag(t[:4], -1) + np.diag(t[4:], 1)
    rates -= np.diag(rates.sum(0))
    return odeint(lambda y, _: rates @ y, np.eye(5)[0], [0, 0.3, 0.7, 1.5, 3, 6], rtol=1e-10, atol=1e-12)[1:].reshape(
        1, -1
    )


@problem(*[(0.5, 5)] * 16, error=0.01)
def aquifer(t, rng, n):
    """Heads under three pumping tests, along a ring of sixteen leaky cells."""
    ring = np.roll(np.eye(16), 1, axis=1) - np.eye(16)
    return np.linalg.solve(ring.T @ (t[:, None] * ring) + 0.3 * np.eye(16), np.eye(16)[:, ::6]).reshape(1, -1)


@problem((0.1, 1), (5, 40), (0.5, 3))
def headcount(t, rng, n):
    """Logistic growth reported in whole numbers: flat steps and cliffs."""
    return np.round(t[1] / (1 + (t[1] / t[2] - 1) * np.exp(-t[0] * np.arange(15))))[None]


@problem((0.2, 1.4), noisy=True)
def clinic(t, rng, n):
    """One number: the mean wait of 80 patients for one doctor."""
    walk = np.cumsum(rng.gamma(2, 0.5, (n, 80)) - rng.exponential(1 / t[0], (n, 80)), axis=1)
    return (walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)).mean(1, keepdims=True)


@problem((0.5, 3), (0.5, 3), noisy=True)
def yield_target(t, rng, n):
    """One number and two parameters: any root will do."""
    return rng.poisson(20 * t[0] * t[1] / (1 + t[1]), (n, 1)).astype(float)


@problem((0.2, 1.5), (50, 400), noisy=True, error=1)
def ricker(t, rng, n):
    """A population with demographic and environmental noise."""
    size, years = np.full(n, 10), []
    for _ in range(20):
        size = rng.poisson(size * np.exp(t[0] * (1 - size / t[1]) + 0.1 * rng.standard_normal(n)))
        years.append(size)
    return np.array(years, float).T


@problem((0.05, 0.6), (0.05, 0.6), noisy=True)
def branching(t, rng, n):
    """Births and deaths: the mean and the noise both span orders of magnitude."""
    size, out = np.full(n, 40), []
    for _ in range(10):
        deaths = rng.binomial(size, t[1])
        size = size + rng.poisson(t[0] * size) - deaths
        out += [size, deaths]
    return np.array(out, float).T


@problem((0.6, 2.5), (0.15, 0.9), (0.1, 0.6), noisy=True, error=1)
def outbreak(t, rng, n):
    """Daily onsets and removals in a stochastic SEIR epidemic."""
    s, e, i, out = np.full(n, 1980), np.full(n, 10), np.full(n, 10), []
    for _ in range(30):
        exposed, onsets, removed = (
            rng.binomial(s, -np.expm1(-t[0] * i / 2000)),
            rng.binomial(e, t[1]),
            rng.binomial(i, t[2]),
        )
        s, e, i = s - exposed, e + exposed - onsets, i + onsets - removed
        out += [onsets, removed]
    return np.array(out, float).T


@problem((2, 12), (0.1, 0.6), (0.05, 0.5), (0.02, 0.3), noisy=True)
def hospital(t, rng, n):
    """Occupancy of a ward that feeds an intensive care unit, and discharges."""
    ward, unit, out = np.zeros(n, int), np.zeros(n, int), []
    for _ in range(30):
        leaving = rng.binomial(ward, t[1])
        moved = rng.binomial(leaving, t[2])
        ward, unit = ward + rng.poisson(t[0], n) - leaving, unit + moved - rng.binomial(unit, t[3])
        out += [ward, unit, leaving - moved]
    return np.array(out, float).T


@problem(*[(0.5, 3), (0.1, 1.5)] * 3, (0, 1), noisy=True, error=1)
def sensors(t, rng, n):
    """Three mean-reverting signals with correlated noise, and a seventh parameter with no effect."""
    level, speed, state, out = t[0:6:2], t[1:6:2], np.zeros((n, 3)), []
    for _ in range(20):
        state = state + -np.expm1(-speed / 2) * (level - state) + 0.1 * rng.standard_normal((n, 3))
        out.append(state)
    return np.hstack(out)


@problem((0.5, 6), (0.5, 3), noisy=True)
def tide(t, rng, n):
    """A noisy wave of unknown frequency: many local minima."""
    return t[1] * np.cos(t[0] * np.linspace(0, 8, 40)) + 0.5 * rng.standard_normal((n, 40))


@dataclass(frozen=True)
class Case:
    """A problem with data."""

    problem: Problem
    observed: np.ndarray
    least: float  # the loss of the best fit
    typical: float  # the median loss over the box

    def simulate(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.problem.model(np.asarray(theta, float), rng, 1)[0]

    def digits(self, theta: np.ndarray) -> float:
        """Powers of ten of excess loss removed, from a typical point's. Capped where more stops mattering."""
        excess = np.mean((self.observed - expected(self.problem, theta)) ** 2) - self.least
        return float(
            np.clip(-np.log10(max(excess / (self.typical - self.least), 1e-12)), 0, 4 if self.problem.noisy else 6)
        )


def expected(problem: Problem, theta: np.ndarray, runs: int = 4000) -> np.ndarray:
    return problem.model(np.asarray(theta, float), np.random.default_rng(0), runs if problem.noisy else 1).mean(0)


@cache
def case(name: str, seed: int) -> Case:
    problem, rng = PROBLEMS[name], np.random.default_rng([seed, 1])
    low, high = np.array(problem.bounds, float).T
    truth = low + (high - low) * rng.uniform(0.1, 0.9, len(low))
    if problem.on_bound:
        truth[0] = high[0] * 1.1
    observed, best = expected(problem, truth), np.clip(truth, low, high)
    if problem.error and problem.noisy:
        observed = problem.model(truth, rng, 1)[0]
        for _ in range(4):  # Gauss-Newton, with differences wide enough to rise above the noise
            steps = np.diag(0.02 * (high - low))
            slopes = np.array([expected(problem, best + h) - expected(problem, best - h) for h in steps]).T / 0.04
            move = np.linalg.lstsq(slopes, observed - expected(problem, best, 20000), rcond=1e-3)[0]
            best = np.clip(best + move * (high - low), low, high)
    elif problem.error:
        observed = observed + problem.error * observed.std() * rng.standard_normal(observed.shape)
        fit = least_squares(
            lambda t: observed - expected(problem, t),
            best,
            bounds=(low, high),
            x_scale=high - low,
            ftol=1e-14,
            xtol=1e-14,
        )
        best = fit.x
    points = qmc.scale(qmc.Sobol(len(low), rng=0).random(64), low, high)
    typical = np.median([np.mean((observed - expected(problem, point, 100)) ** 2) for point in points])
    return Case(problem, observed, float(np.mean((observed - expected(problem, best)) ** 2)), float(typical))
