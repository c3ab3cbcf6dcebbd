"""`make experiments`: the paper's protocol and the measurements behind RootFinding's defaults, on every core.

It writes nbs/results/experiments.npz: one float32 array for each "problem|method", with a row for each seed.
"""

import time
from dataclasses import replace
from pathlib import Path

import loky
import numpy as np

import rootcal
from rootcal.experiments import PAPER_PROBLEMS, compare, paper_methods

BASE = paper_methods()["root+rss stochastic lcb"]
VARIANTS = {
    "adaptive replication": replace(BASE, adaptive=True),
    "common random numbers": replace(BASE, common_random_numbers=True),
    "floor of 0.05 on 1 − P": replace(BASE, doubt=0.05),
    "Matérn kernel": replace(BASE, kernel="matern"),
    "5 replications": replace(BASE, replications=5),
    "4 starting points": replace(BASE, initial_points=4),
    "vector": rootcal.VectorRootFinding(),
}
# Data sets of rows: (the model, the size of the error in the data given the true output).
ROWS = {
    "line": (lambda theta, x: theta[0] * x, lambda y: 0.3),
    "power law": (lambda theta, x: x ** theta[0], lambda y: 0.3 * y),
    "weak trend": (lambda theta, x: theta[0] + 0.05 * x, lambda y: 1.0),
}


def row_error(name: str, resampling: str, seed: int) -> float:
    """The squared mean residual over all 200 rows, at the root found from 120 resampled ones."""
    (model, error), rng = ROWS[name], np.random.default_rng([seed, 2])
    x = rng.uniform(0.5, 3, 200)
    y = model([1.3], x) + error(model([1.3], x)) * rng.standard_normal(200)
    method = replace(BASE, resampling=resampling)
    result = rootcal.calibrate(model, y, [(0, 3)], inputs=x, budget=120, method=method, seed=seed, progress=False)
    return float(np.mean(y - model(result.theta, x)) ** 2)


if __name__ == "__main__":
    start, cores, results = time.perf_counter(), loky.cpu_count(), {}
    for name, problem in PAPER_PROBLEMS.items():
        found = compare(problem, paper_methods() | VARIANTS, workers=cores)
        results |= {f"{name}|{method}": losses for method, losses in found.losses.items()}
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    with loky.ProcessPoolExecutor(cores) as pool:
        for name in ROWS:
            for resampling in ("bootstrap", "stratified"):
                errors = pool.map(row_error, [name] * 100, [resampling] * 100, range(100))
                results[f"{name}|{resampling}"] = np.array(list(errors))[:, None]
    path = Path(__file__).parents[1] / "nbs/results/experiments.npz"
    np.savez_compressed(path, **{key: np.float32(values) for key, values in results.items()})
    print(f"wrote {path.name} in {(time.perf_counter() - start) / 60:.0f} minutes on {cores} cores")
