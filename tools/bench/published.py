"""Published models with their measured data: how many runs does the fit take?

The three reactions, their data and their least sums of squares are those of the COPS test set (Dolan, Moré and Munson,
version 3.0). The pelts are the Hudson's Bay Company's, 1900 to 1920, as tabulated by Howard (2009). The influenza is
from the BMJ of 4 March 1978.

Parameters are powers of ten, in a box that is placed round the best fit at random. A calibration reaches the fit if its
chi-square is at most d above the least, within 30(d + 1) runs and with no starting point.
"""

import warnings
from functools import cache

import numpy as np
from harness import losses_until
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.optimize import least_squares
from sloppy import SOLVERS

from rootcal.models import IN_BED, influenza_ode


def _rows(text):
    return np.array([line.split() for line in text.strip().split(";")], float)


PINENE = _rows("""1230 88.35 7.3 2.3 0.4 1.75; 3060 76.4 15.6 4.5 0.7 2.8; 4920 65.1 23.1 5.3 1.1 5.8;
    7800 50.4 32.9 6 1.5 9.3; 10680 37.5 42.7 6 1.9 12; 15030 25.9 49.1 5.9 2.2 17; 22620 14 57.4 5.1 2.6 21;
    36420 4.5 63.1 3.8 2.9 25.7""")
GAS_OIL = _rows("""0 1 0; .025 .8105 .2; .05 .6208 .2886; .075 .5258 .301; .1 .4345 .3215; .125 .3903 .3123;
    .15 .3342 .2716; .175 .3034 .2551; .2 .2735 .2258; .225 .2405 .1959; .25 .2283 .1789; .3 .2071 .1457;
    .35 .1669 .1198; .4 .153 .0909; .45 .1339 .0719; .5 .1265 .0561; .55 .12 .046; .65 .099 .028; .75 .087 .019;
    .85 .077 .014; .95 .069 .01""")
METHANOL = _rows("""0 1 0 0; .05 .7085 .1621 .0811; .065 .5971 .1855 .0965; .08 .5537 .1989 .1198;
    .123 .3684 .2845 .1535; .233 .1712 .3491 .2097; .273 .1198 .3098 .2628; .354 .0747 .3576 .2467;
    .397 .0529 .3347 .2884; .418 .0415 .3388 .2757; .502 .0261 .3557 .3167; .553 .0208 .3483 .2954;
    .681 .0085 .3836 .295; .75 .0053 .3611 .2937; .916 .0019 .3609 .2831; .937 .0018 .3485 .2846;
    1.122 .0006 .3698 .2899""")
PELTS = _rows("""30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6 16.2 24.7;
    4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7 10.1 8.6""").T


def _solved(change, start, times):
    return odeint(lambda state, time: change(*state.tolist()), start, times, rtol=1e-8, atol=1e-10)


def influenza(p):
    """Influenza in a boarding school"""
    return influenza_ode(*p)


def gas_oil(p):
    """Catalytic cracking of gas oil"""
    a, b, c = p.tolist()
    return _solved(lambda oil, fuel: (-(a + c) * oil * oil, a * oil * oil - b * fuel), [1, 0], GAS_OIL[:, 0])


def pinene(p):
    """Isomerisation of alpha-pinene"""
    rates = np.zeros((5, 5))
    rates[[1, 2, 3, 4, 2], [0, 0, 2, 2, 4]] = p
    return 100 * expm((rates - np.diag(rates.sum(0))) * PINENE[:, :1, None])[:, :, 0]


def methanol(p):
    """Methanol to hydrocarbons"""
    a, b, c, d, e = p.tolist()

    def change(x, y, z):
        shared = a * x / ((b + e) * x + y + 1e-300)
        return shared * y - (2 * b + c + d) * x, shared * (b * x - y) + c * x, shared * (y + e * x) + d * x

    return _solved(change, [1, 0, 0], METHANOL[:, 0])


def lynx_and_hare(p):
    """Lynx and hare, in logarithms"""
    birth, eaten, death, fed = p[:4].tolist()

    def change(hares, lynxes):
        return birth - eaten * np.exp(min(lynxes, 50)), fed * np.exp(min(hares, 50)) - death

    return _solved(change, np.log(p[4:]), np.arange(21.0))


# Each model, its data, parameters near its fit, and its published sum of squares if it has one.
MODELS = {
    model.__name__: (model, *rest)
    for model, *rest in [
        (influenza, IN_BED, [1.67, 0.44], None),
        (gas_oil, GAS_OIL[:, 1:], [11.8, 8.3, 1], 5.2366e-3),
        (pinene, PINENE[:, 1:], [5.9e-5, 3e-5, 2e-5, 2.7e-4, 4e-5], 19.8721),
        (methanol, METHANOL[:, 1:], [1.8, 2.2, 1.9, 1.8, 0.01], 9.02229e-3),
        (lynx_and_hare, np.log(PELTS), [0.55, 0.028, 0.84, 0.026, 34, 6], None),
    ]
}


@cache
def best_fit(name: str) -> tuple[np.ndarray, float]:
    """Its logarithms and its sum of squares. A rate whose best value is 0 stays within a decade of its start."""
    model, data, near, published = MODELS[name]
    start = np.log10(near)
    found = least_squares(lambda x: np.ravel(data - model(10**x)), start, bounds=(start - 1, start + 1), diff_step=1e-5)
    assert published is None or abs(2 * found.cost / published - 1) < 1e-3, (name, 2 * found.cost)
    return found.x, 2 * found.cost


def runs_to_reach(solver: str, name: str, decades: float, seed: int) -> float:
    """In multiples of d + 1; infinite if the fit is never reached."""
    (model, data, *_), (best, least), rng = MODELS[name], best_fit(name), np.random.default_rng([seed, 15])
    d = len(best)
    low, sigma = best - decades * rng.uniform(0.1, 0.9, d), np.sqrt(least / (data.size - d))

    def evaluate(point):
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="error"):
                residual = np.ravel(data - model(10 ** (low + decades * np.clip(point, 0, 1)))) / sigma
        except (Warning, ArithmeticError):  # the solver gave up
            residual = np.full(data.size, np.nan)
        return residual, residual @ residual

    def solve(residual):
        SOLVERS[solver](residual, np.ravel(data / sigma), d, 30 * (d + 1), seed)

    losses = losses_until(solve, evaluate, data.size, 30 * (d + 1))  # the least chi-square is that size less d
    return len(losses) / (d + 1) if losses[-1] <= data.size else np.inf
