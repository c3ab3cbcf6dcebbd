"""Posteriors that are bent, flat, cut off or in two pieces, and how near three tools come to them. Priors are flat."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from resource import RUSAGE_SELF, getrusage

import emcee
import numpy as np
from scipy import stats
from scipy.special import softmax, xlogy

import rootcal
from rootcal import Log, errors

X = np.linspace(0, 1, 16)[:, None]


def product(t):
    """Two factors of one slope: a thin curved ridge"""
    return t[0] * t[1] * X


def pools(t):
    """Two decays that can change places: two equal modes"""
    return np.exp(-t[0] * X) + np.exp(-t[1] * X)


def growth(t):
    """Counts from early logistic growth: no upper limit to the capacity"""
    return t[2] / (1 + (t[2] / t[0] - 1) * np.exp(-t[1] * X))


def dose(t):
    """A Hill curve that hardly levels off, with errors of unknown size"""
    return t[0] / (1 + (t[1] / (X + 0.05)) ** t[2])


def source(t):
    """A source beside a line of sensors: on either side"""
    return t[2] / (0.05 + (X - t[0]) ** 2 + t[1] ** 2)


def outbreak(t):
    """The rise of an SEIR epidemic: four rates, and one growth rate"""
    well, exposed, ill, cases = 5000.0, t[3], 0.0, []
    for _ in range(24):
        infected, onset = well * -np.expm1(-t[0] * ill / 5000), exposed * -np.expm1(-t[1])
        well, exposed, ill = well - infected, exposed + infected - onset, ill * np.exp(-t[2]) + onset
        cases.append(onset)
    return np.array(cases)


def peaks(t):
    """Two overlapping peaks"""
    return sum(t[k] * np.exp(-(((X - t[k + 1]) / t[k + 2]) ** 2)) for k in (0, 3))


@dataclass(frozen=True)
class Problem:
    model: Callable  # parameters (d, n) -> outputs (m, n)
    bounds: list
    truth: list[float]
    sigma: float | None  # None for Poisson counts
    told: bool = True  # whether the tools are given sigma

    def outputs(self, theta: np.ndarray) -> np.ndarray:
        return self.model(np.atleast_2d(theta).T).T

    @cached_property
    def observed(self) -> np.ndarray:
        rng, exact = np.random.default_rng(0), self.outputs(np.array(self.truth))[0]
        return rng.normal(exact, self.sigma) if self.sigma else rng.poisson(exact).astype(float)

    def theta(self, unit: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [
                bound.low * (bound.high / bound.low) ** u if isinstance(bound, Log) else np.interp(u, [0, 1], bound)
                for u, bound in zip(np.atleast_2d(unit).T, self.bounds)
            ]
        )

    def log_likelihood(self, theta: np.ndarray) -> np.ndarray:
        means = self.outputs(theta)
        if self.sigma is None:
            return (xlogy(self.observed, means) - means).sum(1)
        squares = ((self.observed - means) ** 2).sum(1)
        return -squares / 2 / self.sigma**2 if self.told else -len(self.observed) / 2 * np.log(squares)

    def log_density(self, unit: np.ndarray) -> np.ndarray:
        unit = np.atleast_2d(unit)
        return np.where(((unit >= 0) & (unit <= 1)).all(1), self.log_likelihood(self.theta(unit)), -np.inf)


PROBLEMS = {
    problem.model.__name__: problem
    for problem in [
        Problem(product, [(0.1, 5), (0.1, 5)], [1.5, 1], 0.2),
        Problem(pools, [Log(0.1, 50)] * 2, [1, 8], 0.05),
        Problem(growth, [Log(1, 30), (1, 8), Log(50, 1e5)], [5, 3.5, 1000], None),
        Problem(dose, [Log(0.5, 20), Log(0.1, 5), (0.5, 5)], [2, 0.7, 2], 0.06, told=False),
        Problem(source, [(0, 1), (-0.8, 1), Log(0.1, 10)], [0.4, 0.3, 1], 0.3),
        Problem(outbreak, [Log(0.2, 3), Log(0.1, 1), Log(0.05, 1), Log(1, 30)], [0.7, 0.3, 0.25, 8], None),
        Problem(
            peaks,
            [(0, 3), (0.2, 0.5), (0.05, 0.3), (0, 3), (0.5, 0.8), (0.05, 0.3)],
            [1, 0.35, 0.15, 1.5, 0.62, 0.12],
            0.05,
        ),
    ]
}


def _chain(problem: Problem, walkers: int, steps: int, seed: int) -> np.ndarray:
    """emcee's walkers (steps, walkers, d), from all over the box, some of whose moves can jump between modes.

    Its snooker move is left out: against importance sampling, it biased the log likelihood by a distance of 0.05.
    """
    d, moves = len(problem.bounds), [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    sampler = emcee.EnsembleSampler(walkers, d, problem.log_density, moves=moves, vectorize=True)
    state = emcee.State(
        np.random.default_rng(seed).random((walkers, d)), random_state=np.random.RandomState(seed).get_state()
    )
    with np.errstate(all="ignore"):
        sampler.run_mcmc(state, steps)
    return sampler.get_chain()


@cache
def reference(name: str) -> np.ndarray:
    """Draws from the posterior: by quadrature with up to three parameters, and otherwise from four million steps."""
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    if (d := len(problem.bounds)) > 3:
        return problem.theta(rng.choice(_chain(problem, 200, 20_000, 0)[10_000:].reshape(-1, d), 20_000))
    even, low, high = stats.qmc.Sobol(d, seed=0).random_base2(23), 0, 1
    for _ in range(2):  # the second time, in the box that holds the posterior
        points = low + (high - low) * even
        logs = np.concatenate([problem.log_density(part) for part in np.split(points, 64)])
        low, high = np.quantile(points[logs > logs.max() - 30], [0, 1], axis=0)
    return problem.theta(rng.choice(points, 20_000, p=softmax(logs)))


def distance(name: str, draws: np.ndarray) -> float:
    """The largest Kolmogorov-Smirnov distance from the reference, over each parameter and the log likelihood."""
    ours, theirs = (np.column_stack([each, PROBLEMS[name].log_likelihood(each)]) for each in (draws, reference(name)))
    return float(stats.ks_2samp(ours, theirs, method="asymp").statistic.max())


def by_rootcal(problem: Problem, budget: int, seed: int) -> tuple[np.ndarray, bool]:
    model = errors.Normal(problem.sigma if problem.told else None) if problem.sigma else errors.Poisson()
    options = {"budget": budget, "errors": model, "noisy": False, "seed": seed, "progress": False, "posterior": True}
    result = rootcal.calibrate(lambda theta: problem.outputs(theta)[0], problem.observed, problem.bounds, **options)
    return result.sample(4000, seed), result.reliable


def by_pyvbmc(problem: Problem, budget: int, seed: int) -> tuple[np.ndarray, bool]:
    """From the middle of the box, whose middle 80% is called plausible. It may stop before the budget is spent."""
    from pyvbmc import VBMC

    np.random.seed(seed)
    one, options = np.ones((1, len(problem.bounds))), {"max_fun_evals": budget, "display": "off"}
    limits = one / 2, 0 * one, one, 0.1 * one, 0.9 * one
    found, about = VBMC(lambda unit: problem.log_density(unit)[0], *limits, options=options).optimize()
    return problem.theta(found.sample(4000)[0]), bool(about["success_flag"])


def by_emcee(problem: Problem, budget: int, seed: int) -> tuple[np.ndarray, bool]:
    """The later half of each chain. It has converged if that is 50 autocorrelation times long."""
    walkers = 4 * (len(problem.bounds) + 2)
    chain = _chain(problem, walkers, budget // walkers - 1, seed)
    chain = chain[len(chain) // 2 :]
    converged = len(chain) > 50 and 50 * emcee.autocorr.integrated_time(chain, tol=0).max() < len(chain)
    return problem.theta(chain.reshape(-1, chain.shape[2])), bool(converged)


# Each tool's budgets, in units of d + 2 runs
TOOLS = {
    "rootcal": (by_rootcal, [10, 20, 50]),
    "PyVBMC": (by_pyvbmc, [10, 20, 50]),
    "emcee": (by_emcee, [50, 500, 5000, 20_000]),
}


def outcome(tool: str, name: str, runs: int, seed: int) -> list[float]:
    """The distance, whether the tool reports success, and its seconds; the models take next to none."""
    problem, start = PROBLEMS[name], time.process_time()
    with warnings.catch_warnings(action="ignore"):
        draws, success = TOOLS[tool][0](problem, runs * (len(problem.bounds) + 2), seed)
        seconds = time.process_time() - start
        return [distance(name, draws), success, seconds]


def compare(name: str, tools: list[str]) -> dict:
    found = {
        tool: {runs: [outcome(tool, name, runs, seed) for seed in range(4)] for runs in TOOLS[tool][1]}
        for tool in tools
    }
    return {"about": PROBLEMS[name].model.__doc__, "parameters": len(PROBLEMS[name].bounds), "tools": found}


def at_size(d: int, m: int) -> dict:
    """Seconds and peak memory with `d` parameters and `m` outputs, on 50(d + 2) runs of a mildly curved model."""
    rng = np.random.default_rng(0)
    mixing, sigma = rng.standard_normal((m, d)) / np.sqrt(d), 0.005 * np.sqrt(m)
    observed, start = rng.normal(np.tanh(mixing @ np.full(d, 0.3)), sigma), time.process_time()
    options = {"budget": 50 * (d + 2), "errors": errors.Normal(), "seed": 0, "progress": False, "posterior": True}
    result = rootcal.calibrate(lambda theta: np.tanh(mixing @ theta), observed, [(-1, 1)] * d, **options)
    found = {"parameters": d, "outputs": m, "runs": result.runs, "seconds": time.process_time() - start}
    result.band()
    found["band"] = time.process_time() - start - found["seconds"]
    return found | {"reliable": result.reliable, "megabytes": getrusage(RUSAGE_SELF).ru_maxrss / 1024}
