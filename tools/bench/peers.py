"""Other calibration tools, each behind one signature.

A peer gets `residual(u)` on the unit cube, a number of evaluations and a central start. It returns its answer.
"""

import contextlib
import io
import logging
import warnings

import numpy as np


def _log_mse(residual):
    """Scalar optimisers get the log of the loss, which suits a Gaussian process far better."""
    return lambda u: float(np.log(np.mean(np.square(residual(np.asarray(u, float)))) + 1e-300))


def _dfols(residual, evaluations, start, noisy, seed):
    import dfols

    np.random.seed(seed)
    cube = np.zeros(len(start)), np.ones(len(start))
    restarts = {} if noisy else {"restarts.use_restarts": True}  # on by itself under noise; lets it use spare budget
    return dfols.solve(
        residual, start, bounds=cube, rhobeg=0.2, maxfun=evaluations, objfun_has_noise=noisy, user_params=restarts
    ).x


def _pybads(residual, evaluations, start, noisy, seed):
    import pybads

    options = {"display": "off", "random_seed": seed, "max_fun_evals": evaluations, "uncertainty_handling": noisy}
    edges = [np.full(len(start), edge) for edge in (0.0, 1.0, 0.1, 0.9)]  # hard bounds, then plausible ones
    return pybads.BADS(_log_mse(residual), start, *edges, options=options | {"noise_final_samples": 0}).optimize()["x"]


def _optuna(residual, evaluations, start, noisy, seed):
    import optuna

    sampler = optuna.samplers.GPSampler(
        seed=seed, deterministic_objective=not noisy, n_startup_trials=2 * len(start) + 1
    )
    study, names = optuna.create_study(sampler=sampler), [str(j) for j in range(len(start))]
    study.optimize(lambda trial: _log_mse(residual)([trial.suggest_float(name, 0, 1) for name in names]), evaluations)
    return [study.best_params[name] for name in names]


def _dds(residual, evaluations, start, noisy, seed):
    """Dynamically dimensioned search, SPOTPY's algorithm for small budgets."""
    import spotpy

    tried = {}

    class Setup:
        parameters = [spotpy.parameter.Uniform(f"u{j}", 0, 1, minbound=0, maxbound=1) for j in range(len(start))]

        def simulation(self, u):
            loss = _log_mse(residual)(list(u)) if len(tried) < evaluations else np.inf
            tried[len(tried)] = loss, list(u)
            return [loss]

        def evaluation(self):
            return [0]

        def objectivefunction(self, simulation, evaluation):
            return -simulation[0]  # DDS maximises

    spotpy.algorithms.dds(Setup(), dbformat="ram", random_state=seed).sample(evaluations)
    return min(tried.values())[1]


# With noise, an evaluation averages several runs. Each count is tried, and the best on a problem is reported.
PEERS = {
    "DFO-LS": (_dfols, (3, 6, 12, 24)),
    "PyBADS": (_pybads, (1, 4)),
    "Optuna GP": (_optuna, (5, 10)),
    "SPOTPY DDS": (_dds, (1, 4, 10)),
}


def solve(name, simulate, case, budget, seed, averaged):
    """A peer's answer to `case`, within `budget` runs."""
    rng, (low, high) = np.random.default_rng(seed), np.array(case.problem.bounds, float).T

    def theta(u):
        return low + (high - low) * np.clip(np.ravel(u), 0, 1)

    def residual(u):
        return case.observed - sum(simulate(theta(u), rng) for _ in range(averaged)) / averaged

    logging.disable(logging.CRITICAL)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
        return theta(
            PEERS[name][0](residual, budget // averaged, rng.uniform(0.4, 0.6, len(low)), case.problem.noisy, seed)
        )
