"""rootcal's posterior beside pyABC's, on simulators whose data are one run of the simulator itself."""

import logging
import warnings

import numpy as np
from simulators import SIMULATORS, Array, Simulator

import rootcal

CASES = {case.name: case for case in SIMULATORS}
Found = tuple[Array, bool]  # the 95% intervals (d, 2), and whether success is claimed


def by_rootcal(case: Simulator, seed: int, runs: int) -> Found:
    options = {"errors": rootcal.errors.Simulated(), "posterior": True, "seed": seed, "progress": False}
    result = rootcal.calibrate(case.run, case.observed(seed), case.bounds, budget=runs, **options)
    return result.interval(), result.reliable


def by_pyabc(case: Simulator, seed: int, runs: int, *, learned: bool) -> Found:
    """ABC-SMC with an adaptive L1 distance; if `learned`, on linear summaries that it fits after 30% of the runs.

    It finishes the generation in which the budget ends, so it makes more runs than it is given.
    """
    import pyabc

    logging.getLogger("ABC").setLevel(logging.ERROR)
    np.random.seed(seed)  # pyABC draws from the global generator
    rng, names = np.random.default_rng(seed), [f"p{j}" for j in range(len(case.bounds))]
    priors = {name: pyabc.RV("uniform", low, high - low) for name, (low, high) in zip(names, case.bounds)}
    summaries = pyabc.PredictorSumstat(pyabc.LinearPredictor(), fit_ixs=pyabc.EventIxs(sims=int(0.3 * runs)))
    distance = pyabc.AdaptivePNormDistance(
        p=1, scale_function=pyabc.distance.mad, **{"sumstat": summaries} if learned else {}
    )
    smc = pyabc.ABCSMC(
        lambda theta: {"y": case.run(np.array([theta[name] for name in names]), rng)},
        pyabc.Distribution(**priors),
        distance,
        population_size=max(runs // 150, 30),
        sampler=pyabc.SingleCoreSampler(),
    )
    smc.new("sqlite://", {"y": case.observed(seed)})
    draws, weights = smc.run(max_total_nr_simulations=runs).get_distribution()
    ends = np.quantile(draws[names].to_numpy(), [0.025, 0.975], 0, weights=weights, method="inverted_cdf")
    return ends.T, True


TOOLS = {
    "rootcal": by_rootcal,
    "pyABC": lambda *task: by_pyabc(*task, learned=False),
    "pyABC, learned summaries": lambda *task: by_pyabc(*task, learned=True),
}
RIVALS = list(TOOLS)[1:]
COMPARED = ["claims", "ricker", "incidence", "predators", "ward"]  # pyABC takes a minute for each data set


def outcome(tool: str, name: str, multiple: int, seed: int) -> dict:
    case = CASES[name]
    with warnings.catch_warnings(action="ignore"):
        intervals, claimed = TOOLS[tool](case, seed, multiple * case.budget)
    return {
        "width": intervals[:, 1] - intervals[:, 0],
        "missed": np.mean((case.truth < intervals[:, 0]) | (intervals[:, 1] < case.truth)),
        "claimed": claimed,
    }


def columns(outcomes: list[dict]) -> dict:
    return {key: [each[key] for each in outcomes] for key in outcomes[0]}


def described(case: Simulator) -> dict:
    return {"about": case.run.__doc__, "outputs": len(case.observed(0)), "runs": case.budget}
