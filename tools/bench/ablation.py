"""What each rule of the search earns: the change in some scores when a setting switches it off.

Every score runs from 0 to 1.
"""

from itertools import product
from unittest.mock import patch

import families
import numpy as np
import peaks
import sloppy
import standard
from harness import losses_until, parallel
from likelihoods import CURVES, fit
from problems import PROBLEMS, case
from scipy.optimize import least_squares

import rootcal
from rootcal._search.vector import settings
from rootcal.models import himmelblau

TIME = np.linspace(0.1, 10, 30)


def _left(runs: float, budget: float) -> float:
    "1 for a fit within d + 1 runs, falling with their logarithm to 0 at twice the budget, which stands for never."
    return 1 - np.log(np.clip(runs, 1, 2 * budget)) / np.log(2 * budget)


def _accuracy(result, digits):
    "Most answers reach the cap, so the best digits so far are averaged over the runs."
    return np.maximum.accumulate([max(digits(run.theta), 0) for run in result.history]).mean()


def _standard(name, seed):
    return _left(standard.runs_to_solve("rootcal", name, seed)[-1], standard.SWEEPS)


def _sloppy(name, seed):
    return _left(sloppy.runs_to_reach("rootcal", name, 8, seed), 30)


def _batches(name, seed):
    data = case(name, seed)
    options = {"budget": data.problem.budget, "noisy": False, "seed": seed, "batch": 4}
    result = rootcal.calibrate(data.simulate, data.observed, data.problem.bounds, progress=False, **options)
    return _accuracy(result, data.digits) / 6


def _stopping(name, seed):
    data = case(name, seed)
    sweep = len(data.problem.bounds) + 1
    result = fit(data.simulate, data.observed, data.problem.bounds, 60 * sweep, seed, noisy=False, early_stop=True)
    return _left(len(result.history) / sweep, 60) if data.digits(result.theta) > 2 else 0.0


RIPPLED = {
    "wave": (lambda t: t[1] * np.sin(t[0] * TIME / 2), [(1, 14), (0.2, 2)]),
    "chirp": (lambda t: np.cos(t[0] * TIME + t[1] * TIME**2), [(0.3, 2), (0, 0.1)]),
    "ringing": (lambda t: t[2] * np.exp(-t[1] * TIME) * np.cos(t[0] * TIME), [(0.5, 6), (0.02, 0.3), (0.5, 3)]),
}


def _many_minima(name, seed):
    (model, bounds), rng = RIPPLED[name], np.random.default_rng([seed, 13])
    exact, sweep = model(rng.uniform(*np.transpose(bounds))), len(bounds) + 1
    observed = rng.normal(exact, 0.05)
    result = fit(model, observed, bounds, 100 * sweep, seed, noisy=False, early_stop=True)
    found = np.sum((model(result.theta) - observed) ** 2) <= np.sum((exact - observed) ** 2)
    return _left(len(result.history) / sweep, 100) if found else 0.0


def _noisy_minima(name, seed):
    (model, bounds), rng = RIPPLED[name], np.random.default_rng([seed, 14])
    exact = model(rng.uniform(*np.transpose(bounds)))
    found = fit(lambda t, rng: rng.normal(model(t), 0.1), exact, bounds, 60 * (len(bounds) + 1), seed)
    return -np.log10(np.clip(np.mean((model(found.theta) - exact) ** 2), 1e-6, 1)) / 6


RATES = {
    "two steps": (lambda k: (np.exp(-k[0] * TIME) - np.exp(-k[1] * TIME)) * k[0] / (k[1] - k[0] + 1e-12), [1, 0.3]),
    "binding": (lambda k: -np.expm1(-(k[0] + k[1]) * TIME) * k[0] / (k[0] + k[1]), [0.4, 0.2]),
    "two pools": (lambda k: (np.exp(-k[0] * TIME) + np.exp(-k[1] * TIME)) / 2 + TIME / (k[2] + TIME), [3, 0.2, 1]),
}


def _speed(model, observed, exact, bounds, seed):
    "How soon the search fits `observed` as well as the `exact` output does."
    target, sweep = np.sum((exact - observed) ** 2), len(bounds) + 1

    def evaluate(theta):
        output = model(theta)
        return output, np.sum((output - observed) ** 2)

    losses = losses_until(
        lambda simulate: fit(simulate, observed, bounds, 30 * sweep, seed, noisy=False), evaluate, target, 30 * sweep
    )
    return _left(len(losses) / sweep, 30) if losses[-1] <= target else 0.0


def _plateaus(name, seed):
    "Rates in boxes of ten decades, over most of which they have no effect."
    (model, truth), rng = RATES[name], np.random.default_rng([seed, 15])
    bounds = [rootcal.Log(low, low * 1e10) for low in truth / 10 ** rng.uniform(1, 9, len(truth))]
    exact = model(truth)
    return _speed(model, rng.normal(exact, 0.01), exact, bounds, seed)


def _peaks(name, seed):
    return _speed(*peaks.case(name, seed), peaks.BOUNDS.tolist(), seed)


def _verdict(name, seed):
    found = families.outcome(name, seed)
    return float(found["reliable"] and (found["error"] < 2 * found["half"]).all())


def _traps(name, seed):
    family, rng = families.FAMILIES[name], np.random.default_rng([seed, 11])
    exact = family.simulate(family.truth * rng.uniform(0.9, 1.1, len(family.truth)))
    return _speed(family.simulate, exact + family.sigma * rng.standard_normal(len(exact)), exact, family.bounds, seed)


def _stages(t):
    return t[2] * (t[1] * TIME / t[0]) ** t[0] * np.exp(t[0] - t[1] * TIME)


def _decay(t):
    return t[0] * np.exp(-t[1] * TIME) + t[2]


AWKWARD = {
    "integer": (_stages, [rootcal.Integer(1, 12), (0.1, 3), (0.5, 5)], [4, 0.9, 2]),
    "failures": (
        lambda t: _decay(t) * (np.nan if t[0] + 4 * t[1] > 5.4 else 1),
        [(0, 6), (0.05, 1), (-1, 2)],
        [3, 0.6, 0],
    ),
    "strip": (lambda t: _decay(t) * (np.nan if abs(t[0] - 2) > 0.7 else 1), [(0, 6), (0.05, 1), (-1, 2)], [2, 0.6, 0]),
    "explosion": (lambda t: _decay([t[0], -t[1], t[2]]), [(0, 6), (0, 4), (-1, 2)], [1, 0.2, 1]),
    "cliff": (lambda t: _decay(t) + 50 * (t[0] + 4 * t[1] > 6), [(0, 6), (0.05, 1), (-1, 2)], [3, 0.6, 0]),
    "symmetric": (lambda t: _decay([1, t[0], 0]) + _decay([1, t[1], t[2]]), [(0, 2), (0, 2), (-1, 1)], [0.2, 1.3, 0.3]),
}


def _awkward(name, seed):
    (model, bounds, truth), rng = AWKWARD[name], np.random.default_rng([seed, 10])
    observed = model(np.array(truth) * [1, *rng.uniform(0.9, 1, 2)])  # on the near side of a failure or cliff

    def digits(theta):
        return -np.log10(np.clip(np.nan_to_num(np.mean((model(theta) - observed) ** 2), nan=1), 1e-6, 1))

    options = {"budget": 36, "noisy": False, "seed": seed, "progress": False}
    try:
        return _accuracy(rootcal.calibrate(model, observed, bounds, **options), digits) / 6
    except rootcal.SimulatorError:
        return 0.0


def _roots(name, seed):
    "The paper's Himmelblau problem: one output in two parameters."
    found = rootcal.calibrate(himmelblau, 0, [(-3, 3)] * 2, budget=180, seed=seed, progress=False)
    return -np.log10(np.clip(himmelblau(found.theta) ** 2, 1e-6, 1)) / 6


def _misfit(name, seed):
    "The data scatter ten times as much as the simulator. Digits are counted from their own least-squares fit."
    (model, bounds, truth), rng = CURVES[name], np.random.default_rng([seed, 12])
    exact = model(np.array(truth))
    scatter = 0.1 * exact.std()
    observed = rng.normal(exact, scatter)
    best = model(least_squares(lambda theta: model(theta) - observed, truth).x)
    found = fit(lambda t, rng: rng.normal(model(t), scatter / 10), observed, bounds, 60 * (len(truth) + 1), seed)
    return -np.log10(np.clip(np.sum((model(found.theta) - best) ** 2) / scatter**2, 1e-6, 1)) / 6


def _suites() -> dict[str, tuple]:
    """Each one's score, problems and number of seeds."""
    exact = [name for name in PROBLEMS if not PROBLEMS[name].noisy]
    checked = ["oral_dose", "printed", "long_record", "valley", "saturation", "cooling", "good_start", "spring"]
    return {
        "standard": (_standard, standard.problems(), 12),
        "batches": (_batches, exact, 6),
        "stopping": (_stopping, exact, 6),
        "many minima": (_many_minima, RIPPLED, 8),
        "plateaus": (_plateaus, RATES, 40),
        "peaks": (_peaks, peaks.SHAPES, 40),
        "sloppy": (_sloppy, sloppy.MODELS, 24),
        "awkward": (_awkward, AWKWARD, 12),
        "traps": (_traps, ["spring", "narrow_peak", "saturation", "cooling", "good_start", "thermostat"], 12),
        "verdict": (_verdict, [*checked, "narrow_peak"], 8),
        "noisy minima": (_noisy_minima, RIPPLED, 120),
        "noisy misfit": (_misfit, CURVES, 16),
        "noisy roots": (_roots, ["Himmelblau"], 16),
        "noisy verdict": (_verdict, ["wide_counts", "wide_line", "tide"], 10),
    }


SUITES = _suites()

# For each rule, the settings that switch it off, and the suites that it bears on.
RULES = {
    "a second trust region": ({"SURE": np.inf}, "sloppy"),
    "free a sure step from it": ({"SURE": -1}, "standard"),
    "tune length scales": ({"TUNING": 0}, "standard"),
    "warp huge residuals": ({"EXPLOSIVE": (np.inf, 0)}, "awkward"),
    "end an idle descent": ({"PATIENCE": np.inf}, "traps"),
    "drop a hopeless descent": ({"HOPELESS": -np.inf}, "many minima"),
    "drop one at a known minimum": ({"JOIN": False}, "stopping"),
    "improve the geometry before ending": ({"LAST_POISED": 0}, "standard"),
    "step round failures": ({"DETOURS": 0}, "awkward"),
    "fill a batch round the step": ({"CLOSE_BY": 0}, "batches"),
    "scale by a tiny start": ({"TINY": 0}, "verdict"),
    "leave plateaus by their edges": ({"EDGES": 0}, "plateaus"),
    "leave plateaus toward the data": ({"TOWARD": np.inf}, "peaks"),
    "let a poor fit on a plateau stand": ({"STILL_GOING": 0}, "peaks"),
    "leave plateaus toward zero": ({"DECADES": 0}, "traps"),
    "noisy: find before averaging": ({"FINDING": 0}, "noisy minima"),
    "noisy: restart when far off": ({"FAR_BEYOND": np.inf}, "noisy minima"),
    "noisy: widen with the misfit": ({"REACH": 0}, "noisy misfit"),
    "noisy: stay at one root": ({"ALONG_ROOTS": 1}, "noisy roots"),
    "noisy: zoom": ({"ZOOMING": (0, 0)}, "noisy verdict"),
}


def _score(changes: dict, suite: str, problem: str, seed: int) -> float:
    with patch.multiple(settings, __doc__=None, **changes):
        return SUITES[suite][0](problem, seed)


def scores(suite: str, changes: dict) -> np.ndarray:
    _, problems, seeds = SUITES[suite]
    return np.array(parallel(_score, product([changes], [suite], problems, range(seeds))))


def measure() -> dict:
    """For each rule, the mean and standard error of what is lost without it."""
    whole, lost = {suite: scores(suite, {}) for suite in SUITES}, {}
    for rule, (changes, suites) in RULES.items():
        gaps = {suite: whole[suite] - scores(suite, changes) for suite in suites.split(", ")}
        lost[rule] = {suite: [gap.mean(), gap.std(ddof=1) / np.sqrt(len(gap))] for suite, gap in gaps.items()}
        print(rule, {suite: np.round(found, 3).tolist() for suite, found in lost[rule].items()}, flush=True)
    return {"lost": lost}
