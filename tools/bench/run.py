"""`make bench`: every measurement that the book quotes, other than the paper's experiments.

`python tools/bench/run.py [SECTION ...]` redoes the named sections of nbs/results/bench.json, or all of them.
With `--ours` only rootcal is measured again, and what is stored of the other tools is kept.
"""

import json
import platform
import sys
import time
import tracemalloc
from importlib.metadata import version
from itertools import islice, product
from pathlib import Path
from types import SimpleNamespace

import ablation
import clock
import families
import fields
import learned
import likelihood_free
import likelihoods
import loky
import numpy as np
import peaks
import posteriors
import predictions
import published
import river
import sloppy
import standard
from harness import parallel
from peers import PEERS, solve
from problems import PROBLEMS, case
from scipy.optimize import least_squares

import rootcal

RESULTS = Path(__file__).parents[2] / "nbs/results/bench.json"
SEEDS = 8
ONLY_OURS = "--ours" in sys.argv


def measured(tools):
    return ["rootcal"] if ONLY_OURS else list(tools)


def merged(stored, found):
    if not (isinstance(stored, dict) and isinstance(found, dict)):
        return found
    return stored | {key: merged(stored.get(key), value) for key, value in found.items()}


def trial(solver, name, seed, share=1.0, options=None):
    """Digits reached, own seconds, and for a deterministic problem the best digits after each run."""
    data, thetas, inside = case(name, seed), [], []
    budget, options = int(share * data.problem.budget), options or {}

    def simulate(theta, rng):
        start = time.perf_counter()
        output = data.simulate(theta, rng)
        thetas.append(np.array(theta))
        inside.append(time.perf_counter() - start)
        return output

    start = time.perf_counter()
    if solver == "rootcal":
        settings = {"budget": budget, "noisy": data.problem.noisy, "seed": seed, "progress": False}
        answer = rootcal.calibrate(simulate, data.observed, data.problem.bounds, **settings, **options).theta
    else:
        answer = solve(solver, simulate, data, budget, seed, options.get("averaged", 1))
    seconds = time.perf_counter() - start - sum(inside)
    trace = [] if data.problem.noisy else np.maximum.accumulate([data.digits(theta) for theta in thetas[:budget]])
    return data.digits(answer), seconds, np.pad(trace, (0, budget - len(trace)), "edge") if len(trace) else []


def _seeds(solver, name, share, options, count=SEEDS):
    return [trial(solver, name, seed, share, options) for seed in range(count)]


def _against(name, solvers):
    problem, found = PROBLEMS[name], {}
    for solver in solvers:
        trial(solver, "one_output", 0)  # imports are not timed
        choices = [{"averaged": k} for k in PEERS[solver][1]] if problem.noisy and solver in PEERS else [None]
        stages = [
            max((_seeds(solver, name, share, options) for options in choices), key=lambda runs: sum(r[0] for r in runs))
            for share in ((0.5, 1) if problem.noisy else (1,))
        ]
        digits, seconds, traces = zip(*stages[-1])
        found[solver] = {"digits": digits, "seconds": np.median(seconds)}
        if problem.noisy:
            found[solver]["curve"] = [np.mean([r[0] for r in runs]) for runs in stages]
        else:
            found[solver]["curve"] = np.mean(traces, axis=0)[len(problem.bounds) :: len(problem.bounds) + 1]
            found[solver]["runs_to_3_digits"] = [int(np.argmax(t >= 3)) + 1 if t[-1] >= 3 else None for t in traces]
    about = {"about": problem.model.__doc__, "parameters": len(problem.bounds), "noisy": problem.noisy}
    return about | {"budget": problem.budget, "solvers": found}


def peers():
    names = sorted(PROBLEMS, key=lambda name: -len(PROBLEMS[name].bounds))  # the slowest first
    found = dict(zip(names, parallel(_against, [(name, measured(["rootcal", *PEERS])) for name in names])))
    return {name: found[name] for name in PROBLEMS}


def _variants(variants, names, count):
    tasks = [("rootcal", name, 1, options, count) for name in names for options in variants.values()]
    means = iter([np.mean([r[0] for r in runs]) for runs in parallel(_seeds, tasks)])
    return {name: {label: next(means) for label in variants} for name in names}


def methods():
    variants = {name: {"method": name} for name in ("vector", "root", "minimize")}
    return _variants(variants, ["one_output", "oral_dose", "clinic", "yield_target", "branching"], 20)


CURVES = {
    "height of a decay": (1, lambda t, x: t[0] * np.exp(-x)),
    "power": (1, lambda t, x: (1 + x) ** t[0]),
    "tilt about the middle": (1, lambda t, x: t[0] * (x - 1.5)),
    "place of a peak": (1, lambda t, x: np.exp(-4 * (x - 0.5 - t[0]) ** 2)),
    "decay, two parameters": (2, lambda t, x: t[0] * np.exp(-t[1] * x)),
    "parabola, three parameters": (3, lambda t, x: np.polyval(t, x - 1.5)),
}


def _subsample(model, x, y, d, budget):
    """The best of 6(d + 1) passes of SciPy's least squares over the first rows, which are in random order."""
    passes, seen = 6 * (d + 1), []
    x, y = x[: budget // passes], y[: budget // passes]

    def residual(theta):
        seen.append(theta.copy())
        return y - model(theta, x)

    least_squares(residual, np.ones(d), bounds=(0, 2))
    return min(seen[:passes], key=lambda theta: np.sum((y - model(theta, x)) ** 2))


def _rows(name, method, seed):
    (d, model), rng = CURVES[name], np.random.default_rng([seed, 3])
    x, truth, budget = rng.uniform(0, 3, 2000), rng.uniform(0.5, 1.5, d), 150 * (d + 1)
    y = model(truth, x) + 0.05 * rng.standard_normal(2000)
    if method == "subsample":
        theta = _subsample(model, x, y, d, budget)
    else:
        options = {"inputs": x, "budget": budget, "method": method, "seed": seed, "progress": False}
        theta = rootcal.calibrate(model, y, [(0, 2)] * d, **options).theta
    return np.mean((model(theta, x) - model(truth, x)) ** 2)


def rows():
    names = ["vector", "subsample", "root", "minimize"]
    errors = np.sqrt(np.reshape(parallel(_rows, product(CURVES, names, range(10))), (-1, len(names), 10)).mean(2))
    return {curve: dict(zip(names, found)) for curve, found in zip(CURVES, errors)}


def batches():
    found = _variants({str(size): {"batch": size} for size in (None, 4, 16)}, list(PROBLEMS), SEEDS)
    kinds = {"deterministic": False, "noisy": True}
    return {
        kind: {
            size: np.mean([found[n][size] for n in found if PROBLEMS[n].noisy == noisy]) for size in ("None", "4", "16")
        }
        for kind, noisy in kinds.items()
    }


def varied_times():
    """For each way to use workers: mean digits, the mean busy share, and the typical time to three digits."""
    found = {}
    for way in clock.WAYS:
        timings = np.reshape(parallel(clock.timing, product([way], PROBLEMS, range(SEEDS))), (-1, SEEDS, 3))
        noisy = np.array([problem.noisy for problem in PROBLEMS.values()])
        found[way] = {
            "noisy digits": timings[noisy, :, 0].mean(),
            "noisy busy": timings[noisy, :, 1].mean(),
            "deterministic busy": timings[~noisy, :, 1].mean(),
            "time": np.exp(np.log(np.median(timings[~noisy, :, 2], axis=1)).mean()),
        }
    return found


def workers():
    """The busy share of four real processes, from the call to its return, with runs that sleep 0.6 s on average."""

    def sleepy(theta, rng):
        seconds = 0.6 * rng.lognormal(-0.5, 1)
        time.sleep(seconds)
        return {"y": theta + rng.standard_normal(2), "seconds": seconds}

    def busy(options):
        start, settings = time.perf_counter(), {"budget": 240, "workers": 4, "seed": 0, "progress": False}
        result = rootcal.calibrate(sleepy, {"y": [0, 0]}, [(-3, 3)] * 2, **settings, **options)
        return sum(run.extra["seconds"] for run in result.history) / (4 * (time.perf_counter() - start))

    return {way: busy(options) for way, (count, options) in clock.WAYS.items() if count > 1}


def _size(d, budget, m, noisy, method):
    """The slowest proposal, all own time, and the peak memory over the size of the outputs."""
    mixing = np.random.default_rng(0).standard_normal((m, d)) / np.sqrt(d)
    observed, times = np.tanh(mixing @ np.full(d, 0.3)), []

    def study():
        study = rootcal.Study(observed, [(-1, 1)] * d, budget=budget, noisy=noisy, method=method, seed=0)
        while (start := time.perf_counter()) and (runs := study.ask()):
            times.append(time.perf_counter() - start)
            for run in runs:
                study.tell(run, np.tanh(mixing @ run.theta) + noisy * 0.1 * run.rng.standard_normal(m))
        study.result()

    _seeds("rootcal", "one_output", 1, None, 1)
    study()
    found = {"parameters": d, "runs": budget, "outputs": m, "noisy": noisy, "method": method}
    found |= {"slowest": max(times), "total": sum(times), "memory": None}
    if m >= 10_000:
        tracemalloc.start()
        study()
        found["memory"] = tracemalloc.get_traced_memory()[1] / (8 * m * budget)
        tracemalloc.stop()
    return found


def growth():
    tasks = []
    for noisy, each in ((False, 15), (True, 60)):
        tasks += [(d, each * (d + 1), 100, noisy) for d in (2, 5, 10, 20)]
        tasks += [(2, budget, 100, noisy) for budget in (400, 4000, 20_000)]
        tasks += [(2, 3 * each, m, noisy) for m in (10_000, 100_000)]
    roots = [(2, 500, 100, False, "root"), (2, 2000, 100, True, "root"), (20, 1260, 100, True, "root")]
    return parallel(_size, [(*task, "vector") for task in tasks] + roots)


def _at_twenty(solver):
    mixing = np.random.default_rng(0).standard_normal((100, 20)) / np.sqrt(20)
    observed = np.tanh(mixing @ np.full(20, 0.3)) + 0.01 * np.random.default_rng(1).standard_normal(100)
    trial(solver, "one_output", 0)  # imports are not timed
    start = time.perf_counter()
    if solver == "rootcal":
        options = {"budget": 315, "noisy": False, "seed": 0, "progress": False}
        rootcal.calibrate(lambda u: np.tanh(mixing @ (2 * u - 1)), observed, [(0, 1)] * 20, **options)
    else:
        data = SimpleNamespace(observed=observed, problem=SimpleNamespace(bounds=[(-1, 1)] * 20, noisy=False))
        solve(solver, lambda theta, rng: np.tanh(mixing @ theta), data, 315, 0, 1)
    return time.perf_counter() - start


def twenty():
    """Seconds for 315 runs of an instant simulator with 20 parameters."""
    solvers = measured(["rootcal", "Optuna GP"])
    return dict(zip(solvers, parallel(_at_twenty, product(solvers))))


def coverage():
    """Least squares and `Simulated()`, on data that are one draw of the simulator."""
    found = {}
    for name in likelihoods.STOCHASTIC:
        outcomes = np.array(parallel(likelihoods.on_one_draw, product([name], (False, True), range(100))))
        misses, covered = np.moveaxis(outcomes.reshape(2, 100, 2, -1), 2, 0)
        errors = np.sqrt((misses**2).mean(1))
        gain = np.exp(np.log(errors[0] / errors[1]).mean())
        found[name] = {"least squares": covered[0].mean(0), "simulated": covered[1].mean(0), "gain": gain}
    return found


def error_models():
    direct = {}
    for name in likelihoods.GIVEN:
        tasks = product([name], likelihoods.CURVES, (False, True), range(5))
        distance, spread, reliable = np.transpose(parallel(likelihoods.against_direct, tasks))
        direct[name] = {"distance": distance.max(), "stderr": spread.max(), "reliable": reliable.mean()}
    unknown = {
        name: np.mean(parallel(likelihoods.covers, product([name], range(100))), 0) for name in likelihoods.UNKNOWN
    }
    distance, reliable = np.transpose(
        parallel(likelihoods.after_least_squares, product(["decay", "epidemic"], range(20)))
    )
    return {"direct": direct, "unknown": unknown, "reuse": {"distance": distance.max(), "reliable": reliable.mean()}}


def sloppy_models():
    """For each model and solver, the shares of seeds that reach the fit in boxes of two and of eight decades."""
    found = {}
    for name, (model, usual) in sloppy.MODELS.items():
        runs = parallel(
            sloppy.runs_to_reach, product(solvers := measured(sloppy.SOLVERS), [name], (2, 8), range(SEEDS))
        )
        shares = np.isfinite(np.reshape(runs, (-1, 2, SEEDS))).mean(2)
        found[name] = {"about": model.__doc__, "parameters": len(usual), "reached": dict(zip(solvers, shares))}
    return found


def published_models():
    """For each model and solver, the runs over d + 1 of each seed, in boxes of two and of ten decades."""
    found, solvers = {}, measured(sloppy.SOLVERS)
    for name, (model, _, near, _) in published.MODELS.items():
        runs = parallel(published.runs_to_reach, product(solvers, [name], (2, 10), range(20)))
        runs = np.where(np.isfinite(runs), runs, None).reshape(-1, 2, 20)
        found[name] = {"about": model.__doc__, "parameters": len(near), "runs": dict(zip(solvers, runs))}
    return found


def narrow_peaks():
    """For each shape and solver, the share of 40 seeds that find the peak."""
    solvers = measured(sloppy.SOLVERS)
    return {
        name: {solver: np.mean(parallel(peaks.is_found, product([solver], [name], range(40)))) for solver in solvers}
        for name in peaks.SHAPES
    }


def more_wild():
    """The share solved within 1, 2, ... times d + 1 runs at each tolerance, and the digits with noise."""
    names, sweeps, found = list(standard.problems()), np.arange(1, standard.SWEEPS + 1), {}
    for solver in measured(standard.SOLVERS):
        runs = np.array(parallel(standard.runs_to_solve, product([solver], names, [0])))
        found[solver] = {"solved": (runs.T[:, :, None] <= sweeps).mean(1)}
    for solver in measured(["rootcal", "DFO-LS"]):
        counts = [1] if solver == "rootcal" else [1, 5, 10]
        digits = [parallel(standard.digits_with_noise, product([solver], names, [0], [count])) for count in counts]
        found[solver]["noisy"] = dict(zip(names, max(digits, key=sum)))
    return found


def posterior():
    """For each tool and budget, the distance, the claim of success and the seconds, by problem and seed."""
    tasks = product(posteriors.PROBLEMS, [measured(posteriors.TOOLS)])
    found = dict(zip(posteriors.PROBLEMS, parallel(posteriors.compare, tasks)))
    return {"problems": found, "versions": {name: version(name) for name in ("pyvbmc", "emcee") if not ONLY_OURS}}


def posterior_growth():
    sizes = [(2, 100), (10, 100), (20, 100), (2, 10_000), (20, 10_000)]
    return [parallel(posteriors.at_size, [size])[0] for size in sizes]  # a new process each, for its peak memory


def stochastic():
    """rootcal's posterior on each stochastic simulator, for 40 data sets."""
    found = {}
    for name, simulator in likelihood_free.CASES.items():
        outcomes = parallel(likelihood_free.outcome, product(["rootcal"], [name], [1], range(40)))
        found[name] = likelihood_free.described(simulator) | likelihood_free.columns(outcomes)
    return found


def pyabc():
    """The first six of those data sets, on the same budget and on a hundred times as much."""
    cases = list(product(likelihood_free.RIVALS, likelihood_free.COMPARED, (1, 100)))
    outcomes, found = (
        iter(parallel(likelihood_free.outcome, [(*case, seed) for case in cases for seed in range(6)])),
        {},
    )
    for tool, name, multiple in cases:
        found.setdefault(tool, {}).setdefault(name, {})[multiple] = likelihood_free.columns(list(islice(outcomes, 6)))
    return {"tools": found, "version": version("pyabc")}


def heuristics():
    return ablation.measure()


def trust():
    outcomes = iter(parallel(families.outcome, product(families.FAMILIES, range(40))))
    return {name: families.summary(name, list(islice(outcomes, 40))) for name in families.FAMILIES}


def hymod():
    """For each tool and seed, the runs that it made and the least RMSE among them."""
    return {solver: parallel(river.until_it_stops, product([solver], range(10))) for solver in measured(river.SOLVERS)}


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    packages = ["rootcal", "numpy", "scipy", "DFO-LS", "pybads", "optuna", "torch", "spotpy", "optimagic", "tranquilo"]
    hardware = f"{names[0] if names else platform.machine()}, {loky.cpu_count()} cores"
    return {
        "hardware": hardware,
        "versions": {"Python": platform.python_version()} | {name: version(name) for name in measured(packages)},
    }


if __name__ == "__main__":
    sections = {
        f.__name__: f
        for f in (
            machine,
            more_wild,
            peers,
            methods,
            rows,
            batches,
            varied_times,
            workers,
            growth,
            twenty,
            coverage,
            error_models,
            learned.learned_errors,
            narrow_peaks,
            sloppy_models,
            published_models,
            trust,
            hymod,
            posterior,
            posterior_growth,
            stochastic,
            predictions.predictions,
            fields.fields,
            pyabc,
            heuristics,
        )
    }
    named = [word for word in sys.argv[1:] if word != "--ours"]
    for name in named or [name for name in sections if not (ONLY_OURS and name == "pyabc")]:
        start = time.perf_counter()
        text = json.dumps(sections[name](), default=lambda array: array.tolist())
        found = json.loads(text, parse_float=lambda number: float(f"{float(number):.3g}"))
        stored = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        stored[name] = merged(stored.get(name), found) if ONLY_OURS else found
        RESULTS.write_text(
            "{\n" + ",\n".join(f'"{key}": {json.dumps(stored[key])}' for key in sorted(stored)) + "\n}\n"
        )
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
