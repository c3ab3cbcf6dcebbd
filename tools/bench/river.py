"""SPOTPY's HYMOD example, calibrated by each tool until its own stopping rule ends it."""

import contextlib
import io

import numpy as np
from spotpy import algorithms, objectivefunctions
from spotpy.examples.spot_setup_hymod_python import spot_setup

import rootcal

BOUNDS = np.array([(1, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99)])
MOST = 5000  # runs
BEST = 7.508  # the least RMSE in SPOTPY's documentation, in litres a second


def _rootcal(simulate, observed, seed):
    options = {"budget": MOST, "early_stop": True, "noisy": False, "seed": seed, "progress": False}
    rootcal.calibrate(simulate, observed, BOUNDS.tolist(), **options)


def _dfols(simulate, observed, seed):
    """Its defaults, from near the middle of the box, where rootcal starts too."""
    import dfols

    np.random.seed(seed)
    start = BOUNDS[:, 0] + np.ptp(BOUNDS, axis=1) * np.random.default_rng(seed).uniform(0.4, 0.6, len(BOUNDS))
    options = {"bounds": tuple(BOUNDS.T), "scaling_within_bounds": True, "maxfun": MOST}
    dfols.solve(lambda theta: observed - simulate(theta), start, **options)


def _sceua(simulate, observed, seed):
    """The settings of SPOTPY's own tutorial."""
    setup = spot_setup(objectivefunctions.rmse)
    setup.simulation = simulate
    with contextlib.redirect_stdout(io.StringIO()):
        sampler = algorithms.sceua(setup, dbformat="ram", save_sim=False, random_state=seed)
        sampler.sample(MOST, ngs=7, kstop=3, peps=0.1, pcento=0.1)


SOLVERS = {"rootcal": _rootcal, "DFO-LS": _dfols, "SCE-UA": _sceua}


def until_it_stops(solver: str, seed: int) -> dict:
    setup, errors = spot_setup(), []
    observed = np.array(setup.evaluation())

    def simulate(theta):
        output = setup.simulation(list(theta))
        errors.append(np.sqrt(np.mean((observed - output) ** 2)))
        return output

    SOLVERS[solver](simulate, observed, seed)
    return {"runs": len(errors), "excess": min(errors) / BEST - 1}
