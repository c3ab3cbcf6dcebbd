"""Stochastic simulators with 5 to 1,000 outputs, whose data are one run of the simulator itself."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Simulator:
    name: str
    run: Callable[[Array, np.random.Generator], Array]
    truth: list[float]
    bounds: list[tuple[float, float]]
    budget: int

    def observed(self, seed: int) -> Array:
        return self.run(np.array(self.truth), np.random.default_rng([seed, 7]))


def claims(theta: Array, rng: np.random.Generator) -> Array:
    "Five summaries of 400 gamma-distributed claims, on scales from a tenth to a million."
    x = rng.gamma(theta[0], theta[1], 400)
    return np.array([x.mean(), x.var(), np.median(x), np.log(x).std(), np.mean(x < 500)])


def moving_average(theta: Array, rng: np.random.Generator) -> Array:
    "Six autocovariances of an MA(2) series of 500 steps."
    x = lfilter([1, *theta], 1, rng.standard_normal(502))[2:]
    return np.array([x[lag:] @ x[: 500 - lag] / 500 for lag in range(6)])


def counter(theta: Array, rng: np.random.Generator) -> Array:
    "Nine deciles of the times between 300 departures from a queue: least service, its range, and the arrival rate."
    services, arrivals = theta[0] + theta[1] * rng.random(300), np.cumsum(rng.exponential(1 / theta[2], 300))
    work = np.cumsum(services)
    return np.quantile(np.diff(work + np.maximum.accumulate(arrivals - work + services)), np.arange(1, 10) / 10)


def ricker(theta: Array, rng: np.random.Generator) -> Array:
    "Twelve summaries of 200 counts of a chaotic population: log growth rate, its noise, and the sampling effort."
    size, sizes = 1.0, []
    for shock in (theta[0] + theta[1] * rng.standard_normal(250)).tolist():
        sizes.append(size := size * np.exp(shock - size))
    counts = rng.poisson(theta[2] * np.array(sizes[50:]))
    x = np.sqrt(counts) - np.sqrt(counts).mean()
    lags = [x[lag:] @ x[: 200 - lag] / 200 for lag in range(6)]
    return np.array([counts.mean(), np.mean(counts == 0), *lags, *np.quantile(counts, [0.6, 0.8, 0.9, 0.97])])


def incidence(theta: Array, rng: np.random.Generator) -> Array:
    "New cases on 60 days among 2,000 people, of whom half are reported: the rates of infection and recovery."
    healthy, ill, cases = 1985, 15, []
    for _ in range(60):
        cases.append(new := rng.binomial(healthy, -np.expm1(-theta[0] * ill / 2000)))
        healthy, ill = healthy - new, ill + new - rng.binomial(ill, theta[1])
    return rng.binomial(cases, 0.5).astype(float)


def cooling(theta: Array, rng: np.random.Generator) -> Array:
    "A temperature that relaxes to a level, at 80 times. The third parameter sets only the noise."
    return lfilter([1], [1, theta[1] - 1], theta[0] * theta[1] + theta[2] * rng.standard_normal(80))


def predators(theta: Array, rng: np.random.Generator) -> Array:
    "Prey and predators at 100 times each: the rates of birth, predation and death."
    prey, hunters, counts = 500, 1000, []
    for _ in range(100):
        eaten = rng.binomial(prey, -np.expm1(-theta[1] * hunters / 20_000))
        prey = min(prey - eaten + rng.poisson(theta[0] * prey / 20), 10**5)
        hunters += eaten - rng.binomial(hunters, theta[2] / 20)
        counts.append((prey, hunters))
    return np.array(counts, float).T.ravel()


def ward(theta: Array, rng: np.random.Generator) -> Array:
    "Beds in use at 1,000 times in a ward that opens empty: the rate of admission, and the mean stay."
    arrivals = rng.uniform(0, 50, rng.poisson(50 * theta[0]))
    times, departures = np.linspace(0.05, 50, 1000), arrivals + rng.exponential(theta[1], len(arrivals))
    return (np.searchsorted(np.sort(arrivals), times) - np.searchsorted(np.sort(departures), times)).astype(float)


def photons(theta: Array, rng: np.random.Generator) -> Array:
    "Independent counts in 500 channels, from a decay above a background: its height, its time and the background."
    return rng.poisson(theta[0] * np.exp(-np.linspace(0, 10, 500) / theta[1]) + theta[2]).astype(float)


SIMULATORS = [
    Simulator("claims", claims, [2, 600], [(0.5, 6), (100, 2000)], 200),
    Simulator("moving_average", moving_average, [0.6, 0.2], [(-1, 1), (-0.5, 1)], 200),
    Simulator("counter", counter, [1, 4, 0.2], [(0, 4), (0.5, 8), (0.05, 0.33)], 400),
    Simulator("ricker", ricker, [3.8, 0.3, 10], [(3, 5), (0.02, 0.8), (4, 20)], 400),
    Simulator("incidence", incidence, [0.45, 0.2], [(0.2, 1), (0.05, 0.5)], 300),
    Simulator("cooling", cooling, [20, 0.15, 0.5], [(5, 40), (0.02, 0.6), (0, 2)], 400),
    Simulator("predators", predators, [1, 1, 0.8], [(0.4, 2), (0.4, 2), (0.3, 1.6)], 400),
    Simulator("photons", photons, [30, 2, 3], [(5, 80), (0.5, 6), (0.5, 10)], 400),
    Simulator("ward", ward, [8, 6], [(2, 20), (1, 15)], 300),
]
