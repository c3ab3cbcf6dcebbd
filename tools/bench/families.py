"""Families of calibrations with a known truth, for asking whether a result that calls itself reliable is right.

Each seed draws a new truth and new data. A family is `solvable` if its data and budget allow honest, useful intervals.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

import rootcal
from rootcal.models import influenza


@dataclass(frozen=True)
class Family:
    simulate: Callable
    kind: str
    truth: list[float]  # each seed scales it by up to a tenth either way
    bounds: list[tuple[float, float]]
    budget: int
    sigma: float = 0.0  # the measurement error
    source: Callable | None = None  # (truth, rng) gives the data, if the simulator itself does not
    solvable: bool = True
    options: dict = field(default_factory=dict)


FAMILIES: dict[str, Family] = {}


def family(*arguments, **options) -> Callable:
    def register(simulate: Callable) -> Callable:
        FAMILIES[simulate.__name__] = Family(simulate, *arguments, **options)
        return simulate

    return register


def calibration(name: str, seed: int) -> tuple[np.ndarray, rootcal.Result]:
    case, rng = FAMILIES[name], np.random.default_rng([seed, 5])
    truth = np.array(case.truth) * rng.uniform(0.9, 1.1, len(case.truth))
    clean = np.asarray(case.source(truth, rng) if case.source else case.simulate(truth), float)
    observed = clean + case.sigma * rng.standard_normal(clean.shape)
    return truth, rootcal.calibrate(
        case.simulate, observed, case.bounds, budget=case.budget, seed=seed, progress=False, **case.options
    )


def outcome(name: str, seed: int) -> dict:
    truth, result = calibration(name, seed)
    low, high = result.interval().T
    return {
        "reliable": result.reliable,
        "missed": np.mean(~((low <= truth) & (truth <= high))),
        "error": abs(result.theta - truth),
        "half": (high - low) / 2,
        "code": None if result.reliable else re.search(r"\[([\w-]+)\]$", result.warnings[0])[1],
    }


def summary(name: str, outcomes: list[dict]) -> dict:
    """Silent misses, the share of reliable results, their median interval over the one that their errors call for."""
    case, good = FAMILIES[name], [found for found in outcomes if found["reliable"]]
    codes, width = [found["code"] for found in outcomes if found["code"]], None
    if len(good) >= len(outcomes) / 2:
        needed = np.quantile([found["error"] for found in good], 0.95, axis=0)
        width = (np.median([found["half"] for found in good], axis=0) / needed).max()
    return {
        "about": case.simulate.__doc__,
        "kind": case.kind,
        "parameters": len(case.truth),
        "budget": case.budget,
        "solvable": case.solvable,
        "silent": sum(found["missed"] for found in good) / len(outcomes),
        "reliable": len(good) / len(outcomes),
        "width": width,
        "warning": max(sorted(set(codes)), key=codes.count, default=None),
    }


HOURS, DAYS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 18, 24]), np.arange(30.0)
DOSE, DOSE_BOUNDS = [1.5, 0.2, 20], [(0.5, 4), (0.05, 0.45), (5, 50)]


@family("smooth", DOSE, DOSE_BOUNDS, 60, 0.1)
def oral_dose(t):
    """Drug concentration after one dose."""
    return 100 * t[0] / (t[2] * (t[0] - t[1])) * (np.exp(-t[1] * HOURS) - np.exp(-t[0] * HOURS))


@family("smooth", [2, 3.5, 1, 1.2, 6.5, 0.8], [(0.5, 3), (1, 5), (0.5, 2), (0.5, 3), (5, 9), (0.5, 2)], 105, 0.05)
def two_peaks(t):
    """Two overlapping peaks."""
    x = np.linspace(0, 10, 80)
    return sum(a * np.exp(-(((x - centre) / width) ** 2) / 2) for a, centre, width in np.reshape(t, (2, 3)))


@family("smooth", [2, 1, 1, 0.2], [(0.1, 6), (0.45, 4), (0.1, 4), (0.02, 0.45)], 100, 0.08, solvable=False)
def two_decays(t):
    """Two exponentials that the data barely separate."""
    return t[0] * np.exp(-t[1] * HOURS) + t[2] * np.exp(-t[3] * HOURS)


@family("rough", DOSE, DOSE_BOUNDS, 80, 0.1)
def printed(t):
    """The dose, printed to one decimal."""
    return np.round(oral_dose(t), 1)


@family("rough", [0.9, 0.3, 0.25], [(0.4, 1.6), (0.1, 0.6), (0.08, 0.5)], 80, 3.0)
def loose_tolerance(t):
    """An SEIR epidemic from an adaptive solver at a tolerance of 1%."""

    def flow(_, y):
        infections = t[0] * y[0] * y[2] / 1000
        return -infections, infections - t[1] * y[1], t[1] * y[1] - t[2] * y[2]

    return solve_ivp(flow, (0, 60), (990, 0, 10), t_eval=2 * DAYS, rtol=1e-2).y[1:].ravel()


@family("rough", [3, 40], [(1, 8), (10, 150)], 60, 0.2)
def long_record(t):
    """A thousand values, each with a ripple of a quarter of its error."""
    x = np.arange(1000)
    return t[0] * (1 - np.exp(-x / t[1])) + 0.07 * np.sin(900 * t[0] * np.cos(x) + 70 * t[1] * np.sin(x**2) + x)


@family("rough", [3, 8], [(1, 8), (2, 20)], 60, 0.1)
def drifting(t):
    """A solver's error that is smooth in time, like the effect of a parameter."""
    return t[0] * (1 - np.exp(-DAYS / t[1])) * (1 + 0.004 * np.sin(3e3 * t[0] + 1e3 * t[1]))


@family("jumps", [0.15, 2.5], [(0.05, 0.4), (1.2, 5)], 90, 0.1, solvable=False)
def thermostat(t):
    """A room whose heater switches on and off."""
    warmth, on, record = 15.0, True, []
    for _ in range(60):
        on = warmth < 19 or (on and warmth < 21)
        warmth += t[1] * on - t[0] * (warmth - 10)
        record.append(warmth)
    return record


@cache
def _network():
    import wntr

    return wntr, wntr.network.WaterNetworkModel("Net1")


@family("jumps", [120, 1.0], [(70, 160), (0.6, 1.4)], 60, 0.3, solvable=False)
def epanet(t):
    """EPANET's first example network, whose pump follows a tank's level: pipe roughness and demand."""
    wntr, network = _network()
    network.options.time.duration, network.options.hydraulic.demand_multiplier = 48 * 3600, t[1]
    for _, pipe in network.pipes():
        pipe.roughness = t[0]
    with TemporaryDirectory() as folder:
        pressure = wntr.sim.EpanetSimulator(network).run_sim(f"{folder}/run").node["pressure"]
    return pressure[["11", "23", "32"]].to_numpy().T.ravel()


def _outbreak(t, rng):
    return influenza(*t, rng)


@family("fixed seed", [1.9, 0.48], [(0.5, 4), (0.1, 1.5)], 60, source=_outbreak, solvable=False)
def seeded_outbreak(t):
    """The stochastic influenza, with a seed inside."""
    return _outbreak(t, np.random.default_rng(1))


def _agents(t, rng):
    """Each day every one of 2,000 agents draws two numbers, whatever the parameters."""
    state, cases = (np.arange(2000) < 10).astype(int), []
    for _ in DAYS:
        caught = (state == 0) & (rng.random(2000) < t[0] * np.mean(state == 1))
        state = state + caught + ((state == 1) & (rng.random(2000) < 0.15))
        cases.append(caught.sum())
    return cases


@family("fixed seed", [0.45], [(0.2, 0.9)], 40, source=_agents, solvable=False)
def seeded_agents(t):
    """An epidemic among agents, with a seed inside."""
    return _agents(t, np.random.default_rng(1))


@family("unfinished", [0.8] * 5, [(-2, 2)] * 5, 60, 0.003, solvable=False, options={"initial": [-1, 1, -1, 1, -1]})
def valley(t):
    """A curved valley, and too few runs to follow it."""
    return np.tile(np.r_[60 * (t[1:] - t[:-1] ** 2), t[0]], 3)


@family("wide bounds", [5, 2], [(0, 1e6)] * 2, 100, 0.1)
def saturation(t):
    """Michaelis and Menten's curve, with bounds to a million."""
    return t[0] * HOURS / (t[1] + HOURS)


@family("wide bounds", [4, 0.3, 1], [(0, 1e5), (0, 1e5), (-1e5, 1e5)], 140, 0.05)
def cooling(t):
    """A decay to a level, whose rate has no effect in almost all of its range."""
    return t[0] * np.exp(-t[1] * HOURS) + t[2]


@family("wide bounds", [60, 0.4, 15], [(0, 1e9)] * 3, 80, 1.0, options={"initial": [100, 0.5, 10]})
def good_start(t):
    """Logistic growth, with bounds to a billion and a good initial point."""
    return t[0] * expit(t[1] * (DAYS - t[2]))


def _counts(t, rng):
    return rng.poisson(t[0] * np.exp(-DAYS / t[1]))


@family("wide bounds", [80, 9], [(0, 1e6), (1e-3, 1e6)], 240, source=_counts)
def wide_counts(t, rng):
    """Decaying Poisson counts, with bounds to a million."""
    return _counts(t, rng)


def _line(t, rng):
    return t[0] + t[1] * DAYS + rng.standard_normal(30)


@family("wide bounds", [2, 0.5], [(-1e6, 1e6)] * 2, 180, source=_line)
def wide_line(t, rng):
    """A noisy line, with bounds to a million either way."""
    return _line(t, rng)


@family("local minima", [5, 0.2, 1.5], [(0.5, 12), (0.02, 1), (0, 3)], 60, 0.1, solvable=False)
def spring(t):
    """A damped spring of unknown frequency."""
    return t[2] * np.exp(-t[1] * DAYS / 3) * np.cos(t[0] * DAYS / 5)


@family("local minima", [3, 14, 1.5], [(0, 10), (0, 100), (0.3, 5)], 80, 0.1, solvable=False)
def narrow_peak(t):
    """A narrow peak on a wide plateau."""
    return t[0] * np.exp(-(((DAYS - t[1]) / t[2]) ** 2) / 2)


@family("noisy", [1.9, 0.48], [(0.5, 4), (0.1, 1.5)], 180, source=_outbreak)
def outbreak(t, rng):
    """The stochastic influenza."""
    return _outbreak(t, rng)


def _tide(t, rng):
    return t[1] * np.cos(t[0] * np.linspace(0, 8, 40)) + 0.5 * rng.standard_normal(40)


@family("noisy", [7, 1.5], [(0.5, 12), (0, 3)], 180, source=_tide, solvable=False)
def tide(t, rng):
    """A noisy wave of unknown frequency."""
    return _tide(t, rng)


ROWS = np.random.default_rng(0).uniform(0, 10, 3000)


def _step(t, x):
    return t[0] * expit(t[1] * (x - t[2]))


def _uneven_steps(t, rng):
    return _step(t, ROWS) + (0.05 + 0.1 * _step(t, ROWS)) * rng.standard_normal(len(ROWS))


@family("many rows", [3, 1.5, 4], [(1, 6), (0.3, 5), (0, 10)], 600, source=_uneven_steps, options={"inputs": ROWS})
def dose_response(t, x):
    """An S-curve on 3,000 rows, with errors that grow along it."""
    return _step(t, x)


def _arrivals(t, x, rng):
    return rng.poisson(t[0] * np.exp(-x / t[1]))


@family(
    "many rows",
    [80, 4],
    [(20, 200), (1, 10)],
    600,
    source=lambda t, rng: _arrivals(t, ROWS, rng),
    options={"inputs": ROWS},
)
def noisy_rows(t, x, rng):
    """Poisson counts on 3,000 rows."""
    return _arrivals(t, x, rng)
