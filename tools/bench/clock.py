"""Studies on several workers whose run times vary, timed by a clock that is only simulated."""

from typing import NamedTuple

import numpy as np
from problems import case

import rootcal

WORKERS = 4
WAYS = {
    "one worker": (1, {}),
    "batch=4": (WORKERS, {"batch": 4}),
    "batch=8": (WORKERS, {"batch": 8}),
    "asynchronous": (WORKERS, {"asynchronous": True}),
}


class Timing(NamedTuple):
    digits: float
    busy: float  # the share of the workers' time that went on runs
    reached: float  # when a run first had three digits, in mean run times; infinite if none did


def run_times(seed: int, count: int) -> np.ndarray:
    """Log-normal, with σ = 1 and a mean of 1."""
    return np.random.default_rng([seed, 9]).lognormal(-0.5, 1, count)


def drive(study, simulate, workers: int, lengths: np.ndarray, asynchronous: bool) -> list[tuple[float, rootcal.Run]]:
    """Each run of `study`, with the time at which it ended."""
    now, running, queue, ended = 0.0, [], [], []
    while True:
        if asynchronous:
            queue = study.ask(workers - len(running))
        elif not queue and not running:
            queue = study.ask()
        while queue and len(running) < workers:
            running.append((now + lengths[queue[0].id], queue.pop(0)))
        if not running:
            return ended
        running.sort(key=lambda pair: pair[0])
        now, run = running.pop(0)
        study.tell(run, simulate(run.theta, run.rng))
        ended.append((now, run))


def timing(way: str, name: str, seed: int) -> Timing:
    """A deterministic problem gets four times its usual budget, so that every way has runs enough."""
    data, (workers, options) = case(name, seed), WAYS[way]
    noisy = data.problem.noisy
    budget = data.problem.budget * (1 if noisy else 4)
    study = rootcal.Study(data.observed, data.problem.bounds, budget=budget, noisy=noisy, seed=seed, **options)
    lengths = run_times(seed, budget)
    ended = drive(study, data.simulate, workers, lengths, "asynchronous" in options)
    reached = np.inf if noisy else next((now for now, run in ended if data.digits(run.theta) >= 3), np.inf)
    return Timing(data.digits(study.result().theta), lengths[: len(ended)].sum() / (workers * ended[-1][0]), reached)
