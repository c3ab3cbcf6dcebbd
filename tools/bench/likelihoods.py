"""Error models, priors, bands and reuse, each against an independent answer or a known truth."""

import warnings

import numpy as np
from problems import PROBLEMS
from scipy import stats
from scipy.optimize import approx_fprime, minimize
from scipy.signal import lfilter

import rootcal
from rootcal import errors
from rootcal.models import influenza, influenza_ode, mm1, sir

TIME = np.linspace(0.2, 12, 60)
CURVES = {
    "decay": (lambda t: t[0] * np.exp(-t[1] * TIME), [(10, 300), (0.05, 1.5)], [120, 0.35]),
    "logistic": (lambda t: t[0] / (1 + np.exp(-t[1] * (TIME - t[2]))), [(20, 300), (0.2, 3), (1, 11)], [150, 0.7, 5]),
    "epidemic": (lambda t: influenza_ode(*t), [(0.8, 4), (0.1, 1.5)], [1.7, 0.45]),
}


def _lags(count):
    return abs(np.subtract.outer(np.arange(count), np.arange(count)))


# For each: the model with its values given, and SciPy's own distribution round a mean.
GIVEN = {
    "Normal": (errors.Normal(5), lambda mean: stats.norm(mean, 5)),
    "LogNormal": (errors.LogNormal(0.3), lambda mean: stats.lognorm(0.3, scale=mean)),
    "StudentT": (errors.StudentT(4, 4), lambda mean: stats.t(4, mean, 4)),
    "Autocorrelated": (
        errors.Autocorrelated(0.7, 5),
        lambda m: stats.multivariate_normal(m, 25 * 0.7 ** _lags(len(m))),
    ),
    "Poisson": (errors.Poisson(), stats.poisson),
    "NegativeBinomial": (errors.NegativeBinomial(8), lambda mean: stats.nbinom(8, 8 / (8 + mean))),
    "Binomial": (errors.Binomial(763), lambda mean: stats.binom(763, mean / 763)),
}


def fit(simulate, observed, bounds, budget, seed, **options):
    return rootcal.calibrate(simulate, observed, bounds, budget=budget, seed=seed, progress=False, **options)


def maximised(name, curve, observed, prior=None):
    """The parameters and standard errors from SciPy's probabilities, maximised directly from the truth."""
    model, _, truth = CURVES[curve]

    def cost(relative):
        found = GIVEN[name][1](model(relative * truth))
        log = found.logpmf(observed) if hasattr(found, "logpmf") else found.logpdf(observed)
        return -np.sum(log) - (prior.logpdf(relative[1] * truth[1]) if prior else 0)

    best = minimize(cost, np.ones(len(truth)), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-7}).x
    bends = approx_fprime(best - 1e-3, lambda at: approx_fprime(at, cost, 1e-3), 1e-3)
    return best * truth, np.sqrt(np.linalg.inv(bends).diagonal()) * truth


def against_direct(name, curve, with_prior, seed):
    """The worst distance from the direct answer in standard errors, the worst error of those, and the verdict."""
    (model, bounds, truth), (stated, round_mean) = CURVES[curve], GIVEN[name]
    observed = round_mean(model(truth)).rvs(random_state=np.random.default_rng([seed, 1]))
    prior = stats.gamma(400, scale=1.03 * truth[1] / 400) if with_prior else None
    theta, stderr = maximised(name, curve, observed, prior)
    result = fit(
        model, observed, bounds, 20 * (len(truth) + 1), seed, errors=stated, priors=prior and {"theta1": prior}
    )
    return abs((result.theta - theta) / stderr).max(), abs(result.stderr / stderr - 1).max(), result.reliable


def _persistent(mean, rng):
    shocks = rng.standard_normal(len(mean))
    shocks[1:] *= np.sqrt(1 - 0.7**2)
    return mean + 5 * lfilter([1], [1, -0.7], shocks)


def _drawn(name):
    return lambda mean, rng: GIVEN[name][1](mean).rvs(random_state=rng)


# For each: the model, how the data are drawn, and the simulator's own noise, if it has any.
UNKNOWN = {
    "LogNormal()": (errors.LogNormal(), _drawn("LogNormal"), None),
    "StudentT()": (errors.StudentT(), _drawn("StudentT"), None),
    "Autocorrelated()": (errors.Autocorrelated(), _persistent, None),
    "NegativeBinomial()": (errors.NegativeBinomial(), _drawn("NegativeBinomial"), None),
    "NegativeBinomial(), noisy simulator": (errors.NegativeBinomial(), _drawn("NegativeBinomial"), _drawn("Poisson")),
    "Poisson(), noisy simulator": (errors.Poisson(), _drawn("Poisson"), _drawn("Poisson")),
    "Combined()": (errors.Combined(), lambda mean, rng: rng.normal(mean, np.hypot(3, 0.1 * mean)), None),
    "Censored(LogNormal(), below=20)": (errors.Censored(errors.LogNormal(), below=20), _drawn("LogNormal"), None),
    "Cumulative(NegativeBinomial())": (errors.Cumulative(errors.NegativeBinomial()), _drawn("NegativeBinomial"), None),
    "Cumulative(LogNormal())": (errors.Cumulative(errors.LogNormal()), _drawn("LogNormal"), None),
    "Cumulative(Autocorrelated())": (errors.Cumulative(errors.Autocorrelated()), _persistent, None),
}


def covers(name, seed):
    """The last ten values are forecast. The shares covered: of parameters, of the expected output, of new data."""
    (model, bounds, truth), (stated, draw, noise) = CURVES["logistic"], UNKNOWN[name]
    rng, mean = np.random.default_rng([seed, 2]), model(truth)
    seen, new, read = draw(mean, rng), draw(mean, rng), np.arange(60) < 50
    simulate = (lambda theta, rng: noise(model(theta), rng)) if noise else model
    if isinstance(stated, errors.Cumulative):  # totals go on from the last one
        simulate, mean, read = lambda theta: model(theta).cumsum(), mean.cumsum(), read & (np.arange(60) % 7 < 5)
        seen = new = seen.cumsum()
    observed = np.where(read, seen, np.nan)
    result = fit(simulate, observed, bounds, (60 if noise else 20) * 4, seed, errors=stated)
    with warnings.catch_warnings(action="ignore"):
        checks = (result.interval().T, truth), (result.band(), mean), (result.band(prediction=True), new)
    shares = [(low <= value) & (value <= high) for (low, high), value in checks]
    return *shares[0], shares[1][50:].mean(), shares[2][50:].mean(), result.reliable


def _one_run(name):
    return lambda theta, rng: PROBLEMS[name].model(theta, rng, 1)[0]


STOCHASTIC = {
    "influenza SIR": (lambda theta, rng: influenza(*theta, rng), [(0.5, 4), (0.1, 1.5)], [1.9, 0.48]),
    "M/M/1 queue": (lambda theta, rng: mm1(theta[0], rng), [(1, 10)], [5]),
    "the paper's SIR": (lambda theta, rng: sir(theta[0], rng), [(0, 1)], [0.65]),
    "Ricker population": (_one_run("ricker"), PROBLEMS["ricker"].bounds, [0.6, 200]),
    "SEIR outbreak": (_one_run("outbreak"), PROBLEMS["outbreak"].bounds, [1.4, 0.4, 0.3]),
    "births and deaths": (_one_run("branching"), PROBLEMS["branching"].bounds, [0.33, 0.3]),
    "ward and intensive care": (_one_run("hospital"), PROBLEMS["hospital"].bounds, [7, 0.35, 0.28, 0.16]),
}


def on_one_draw(name, simulated, seed):
    """Each parameter's error, and whether its interval holds the truth."""
    model, bounds, truth = STOCHASTIC[name]
    observed = model(np.array(truth), np.random.default_rng([seed, 4]))
    result = fit(model, observed, bounds, 60 * (len(truth) + 1), seed, errors=errors.Simulated() if simulated else None)
    low, high = result.interval().T
    return result.theta - truth, (low <= truth) & (truth <= high)


def after_least_squares(curve, seed):
    """With 12 runs after 45 of least squares: the standard errors from the Poisson fit, and the verdict."""
    model, bounds, truth = CURVES[curve]
    observed = np.random.default_rng([seed, 5]).poisson(model(truth))
    theta, stderr = maximised("Poisson", curve, observed)
    result = fit(
        model, observed, bounds, 12, seed, errors=errors.Poisson(), reuse=fit(model, observed, bounds, 45, seed)
    )
    return abs((result.theta - theta) / stderr).max(), result.reliable
