"""The least-squares problems of Moré and Wild, "Benchmarking Derivative-Free Optimization Algorithms" (2009).

They come from the optimagic package, and have no bounds. Each seed lays a box at random round a problem's start and its
answer, and every solver works on that box as a unit cube, from the published start.
"""

import warnings
from contextlib import suppress
from functools import cache

import numpy as np
from harness import losses_until
from scipy.optimize import least_squares

import rootcal

SWEEPS, NOISY_SWEEPS = 25, 60  # the budgets, in multiples of d + 1
TOLERANCES = 1e-3, 1e-5  # shares of the starting excess loss


@cache
def problems() -> dict[str, dict]:
    """The 53 of the paper; optimagic adds one with 100 parameters."""
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return {name: found for name, found in MORE_WILD_PROBLEMS.items() if len(found["start_x"]) < 100}


class Boxed:
    def __init__(self, name: str, seed: int) -> None:
        self.problem = problems()[name]
        start, answer = np.array(self.problem["start_x"], float), np.array(self.problem["solution_x"], float)
        ends = np.array([start, answer if np.isfinite(answer).all() else 0 * start])
        length = np.maximum(np.ptp(ends, axis=0), 0.3 * abs(ends[1]))
        margins = np.random.default_rng([seed, *name.encode()]).uniform(0.2, 1, ends.shape)
        margins *= length.clip(1e-3 * length.max())
        self.low, self.sides = ends.min(0) - margins[0], np.ptp(ends, axis=0) + margins.sum(0)
        self.start = (start - self.low) / self.sides
        self.first = self.residual(self.start)
        self.to_gain = self.first @ self.first - self.problem["solution_criterion"]

    def residual(self, point: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.problem["fun"](self.low + point * self.sides), nan=1e100).clip(-1e100, 1e100)

    def excess(self, point: np.ndarray) -> float:
        return (np.sum(self.residual(point) ** 2) - self.problem["solution_criterion"]) / self.to_gain


def _rootcal(residual, case, budget, seed, noisy=False):
    options = {"initial": [case.start], "budget": budget, "noisy": noisy, "seed": seed, "progress": False}
    return rootcal.calibrate(lambda u: residual(u), 0 * case.first, [(0, 1)] * len(case.start), **options).theta


def _dfols(residual, case, budget, seed, noisy=False):
    import dfols

    np.random.seed(seed)
    cube, restarts = (0 * case.start, 0 * case.start + 1), {} if noisy else {"restarts.use_restarts": True}
    return dfols.solve(residual, case.start, bounds=cube, maxfun=budget, objfun_has_noise=noisy, user_params=restarts).x


def _tranquilo(residual, case, budget, seed):
    from tranquilo.tranquilo import _tranquilo  # optimagic 0.5's wrapper does not fit tranquilo 0.1

    limits = {"stopping_max_criterion_evaluations": budget, "stopping_max_iterations": budget}
    cube = {"lower_bounds": 0 * case.start, "upper_bounds": 0 * case.start + 1}
    _tranquilo("least_squares", fun=residual, x=case.start, seed=seed, disable_convergence=True, **cube, **limits)


def _scipy(residual, case, budget, seed):
    least_squares(residual, case.start, bounds=(0, 1), xtol=1e-14, ftol=1e-14, gtol=1e-14)


SOLVERS = {"rootcal": _rootcal, "DFO-LS": _dfols, "tranquilo": _tranquilo, "SciPy": _scipy}


def runs_to_solve(solver: str, name: str, seed: int) -> list[float]:
    """For each tolerance, in multiples of d + 1; infinite if it is never met."""
    case = Boxed(name, seed)
    sweep = len(case.start) + 1

    def solve(residual):
        with suppress(np.linalg.LinAlgError), warnings.catch_warnings(action="ignore"):
            SOLVERS[solver](residual, case, SWEEPS * sweep, seed)

    excesses = losses_until(solve, lambda at: (case.residual(at), case.excess(at)), min(TOLERANCES), SWEEPS * sweep)
    return [next((n / sweep for n, left in enumerate(excesses, 1) if left <= most), np.inf) for most in TOLERANCES]


def digits_with_noise(solver: str, name: str, seed: int, averaged: int = 1) -> float:
    """The noise is 3% of the starting excess, as an RMS. One evaluation is the mean of `averaged` runs."""
    case, rng = Boxed(name, seed), np.random.default_rng([seed, 9])
    sigma = 0.03 * np.sqrt(case.to_gain / len(case.first) / averaged)

    def residual(point):
        return case.residual(point) + sigma * rng.standard_normal(len(case.first))

    with warnings.catch_warnings(action="ignore"):
        answer = SOLVERS[solver](residual, case, NOISY_SWEEPS * (len(case.start) + 1) // averaged, seed, noisy=True)
    return float(-np.log10(np.clip(case.excess(answer), 1e-6, 1)))
