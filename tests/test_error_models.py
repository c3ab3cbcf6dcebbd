"""The contract of an error model. Every class in `rootcal.errors` is held to it, alone and inside each wrapper."""

import inspect
from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from conftest import run
from numpy.testing import assert_allclose
from scipy import sparse, stats
from seeds import usually

import rootcal
from rootcal import errors
from rootcal._data.observations import Observations
from rootcal._errors.arguments import Positive, Scale, kinds_of
from rootcal._errors.model import Model, Traits, Wrapper
from rootcal._likelihood.error_models import ErrorModels
from rootcal._likelihood.likelihood import fitted
from rootcal._likelihood.plain import from_plain, to_plain
from rootcal._likelihood.terms import terms_of, with_increments

Y, H = np.array([1.0, 3, 6, 9, 14, 7]), np.array([4.0, 1.5, 7.5, 6, 12, 5])
BELOW, ABOVE = 3, 9


class PowerNormal(stats.rv_continuous):
    """Normal in the fourth root of the value plus 2, with the standard deviation 0.3 in Box and Cox's form."""

    def _z(self, y, h):
        return ((y + 2) ** 0.25 - (h + 2) ** 0.25) / (0.25 * 0.3)

    def _pdf(self, y, h):
        return stats.norm.pdf(self._z(y, h)) * (y + 2) ** -0.75 / 0.3

    def _cdf(self, y, h):
        return stats.norm.cdf(self._z(y, h))

    def _ppf(self, q, h):
        return ((h + 2) ** 0.25 + 0.25 * 0.3 * stats.norm.ppf(q)) ** 4 - 2


SCIPY = {  # each model at the values of `example`, written out
    "Normal": lambda h: stats.norm(h, 2),
    "LogNormal": lambda h: stats.lognorm(0.3, scale=h),
    "BoxCox": lambda h: PowerNormal(a=-2)(h),
    "Combined": lambda h: stats.norm(h, np.hypot(2, 0.3 * h)),
    "StudentT": lambda h: stats.t(4, h, 2),
    "Autocorrelated": lambda h: stats.norm(h, 2),
    "Poisson": stats.poisson,
    "NegativeBinomial": lambda h: stats.nbinom(4, 4 / (4 + h)),
    "Binomial": lambda h: stats.binom(20, h / 20),
}
KINDS = [
    kind
    for name, kind in inspect.getmembers(errors, inspect.isclass)
    if issubclass(kind, Model) and kind.__module__ == errors.__name__ and not name.startswith("_")
    if not issubclass(kind, Wrapper) and kind is not errors.Simulated
]
WRAPPERS = {
    "alone": lambda model: model,
    "Censored": lambda model: errors.Censored(model, BELOW, ABOVE),
    "Correlated": lambda model: errors.Correlated(model, 2.5, 0.7),
    "Cumulative-Correlated": lambda model: errors.Cumulative(errors.Correlated(model, 2.5, 0.7)),
    "Cumulative": errors.Cumulative,
    "Cumulative-Censored": lambda model: errors.Cumulative(errors.Censored(model, BELOW, ABOVE)),
}


def example(kind, unknown=False):
    """A model of this class, with a usual value for each kind of field, or with all that it can estimate left out."""
    values = {}
    for name, argument in kinds_of(kind.__new__(kind)).items():
        usual = 0.6 if argument.in_time else {1: 2.0, 0: 0.3 if argument.scale else 4.0}.get(argument.power, 20.0)
        usual = 0.25 if name == "power" else usual
        left_out = argument.missing == "absent" or (unknown and argument.missing == "estimated")
        values[name] = None if left_out else usual
    return kind(**values)


def theirs(model, h):
    """SciPy's distribution of a plain model. One that is not written out above is taken at its word."""
    return SCIPY.get(type(model).__name__, model.distribution)(h)


def log_likelihood(model, y, h):
    """That of the values or increments `y`, from SciPy alone."""
    found = theirs(model.plain, h)
    lags = abs(np.subtract.outer(range(len(y)), range(len(y))))
    if "rho" in model.arguments:
        return stats.multivariate_normal(h, 4 * 0.6**lags).logpdf(y)
    logs = found.logpmf(y) if model.traits.counts else found.logpdf(y)
    if model.traits.persistent:  # a Gaussian copula, in which each count has a fixed random place within its step
        within = np.random.default_rng(0).uniform(0.001, 0.999, len(y))
        z = stats.norm.ppf(found.cdf(y) - ((1 - within) * found.pmf(y) if model.traits.counts else 0))
        level = np.convolve(np.pad(y, 3, "symmetric"), np.ones(7) / 7, "valid")
        root = np.sqrt(0.7 * level / (level + model.arguments.get("size", 0)))  # counting does not persist
        joint = stats.multivariate_normal(cov=np.where(lags, np.outer(root, root) * np.exp(-lags / 2.5), 1))
        return logs.sum() + joint.logpdf(z) - stats.norm.logpdf(z).sum()
    if model.traits.censored:
        logs = np.where(y <= BELOW, found.logcdf(BELOW), np.where(y >= ABOVE, found.logsf(ABOVE - 1e-9), logs))
    return logs.sum()


def term_of(model, y):
    """The term of a study whose values, or increments, are `y`."""
    data = Observations.parse(np.cumsum(y) if model.traits.totals else y)
    return terms_of(data, (False,), ErrorModels.parse(model, data))[0]


def each_pair(test):
    pairs = {f"{name}-{kind.__name__}": (kind, wrap) for kind in KINDS for name, wrap in WRAPPERS.items()}
    allowed = {name: (kind, wrap) for name, (kind, wrap) in pairs.items() if not wrap(example(kind)).refusal()}
    return pytest.mark.parametrize(("kind", "wrap"), allowed.values(), ids=allowed)(test)


@each_pair
@pytest.mark.parametrize("shift", [0.0, 1.3, 6.0])
def test_the_likelihood_is_scipys_with_all_constants(kind, wrap, shift):
    model, h = wrap(example(kind)), H + shift
    term = term_of(model, Y)
    outputs = with_increments([term], np.cumsum(h) if model.traits.totals else h)[term.where]
    assert_allclose(term.log_likelihood(outputs), log_likelihood(model, Y, h), rtol=1e-7)
    if "length" not in model.arguments:  # outside a study, Correlated has no times
        assert_allclose(model.log_density(Y, h).sum(), log_likelihood(model, Y, h), rtol=1e-7)


@each_pair
def test_a_least_squares_step_follows_the_slope_of_the_likelihood(kind, wrap):
    model, steps = wrap(example(kind)), 1e-5 * np.eye(len(H))
    if model.traits.persistent and not model.marginal.traits.normal:
        # The step is then that of estimating equations, which need only point the right way on average.
        h, y = np.full(4000, 7.0), theirs(example(kind), 7.0).ppf((np.arange(4000) + 0.5) / 4000)
        term = term_of(model, y)
        misses = term.root_precision(h) * (term.working(h) - h)
        return assert_allclose([misses.mean(), misses.var()], [0, 1], atol=0.03)
    term = term_of(model, Y)
    slopes = [(log_likelihood(model, Y, H + step) - log_likelihood(model, Y, H - step)) / 2e-5 for step in steps]
    root = term.root_precision(H)
    assert_allclose(
        term.innovations(np.diag(root)) @ term.innovations(root * (term.working(H) - H)), slopes, 1e-4, 1e-7
    )


@each_pair
def test_the_residual_falls_through_zero_as_the_output_rises(kind, wrap):
    model = wrap(example(kind)).marginal
    residuals = np.array([model.residual(Y, np.full(len(Y), h)) for h in np.linspace(0.5, 18, 36)])
    assert (np.diff(residuals, axis=0) < 0).all()
    exact = model.limited(Y)[1] == 0
    assert_allclose(model.residual(Y, model.likeliest(Y))[exact], 0, atol=1e-6)


@each_pair
def test_the_information_is_on_average_the_variance_of_the_slope(kind, wrap):
    model, h = wrap(example(kind)).marginal, np.full(4000, 7.0)
    y = theirs(example(kind), 7.0).ppf((np.arange(len(h)) + 0.5) / len(h))
    slopes = model.precision(y, h) * (model.working(y, h) - h)
    # Past a limit, the curvature is taken as that of a normal tail, which is exact only for normal errors.
    exact = not model.traits.censored or kind is errors.Normal
    assert_allclose(model.information(y, h).mean(), slopes.var(), rtol=0.03 if exact else 0.15)


@each_pair
def test_draws_come_from_scipys_distribution(kind, wrap):
    model, z = wrap(example(kind)).marginal, np.linspace(-2.4, 2.4, len(H))
    assert_allclose(model.at_score(H, z), theirs(example(kind), H).ppf(stats.norm.cdf(z)))


@each_pair
def test_the_estimates_are_at_least_as_likely_as_the_truth(kind, wrap):
    truth, h = wrap(example(kind)), np.tile(H, 10)
    y = theirs(example(kind), h).rvs(random_state=np.random.default_rng(0)).astype(float)
    found = fitted(term_of(wrap(example(kind, unknown=True)), y), h)
    assert found.log_likelihood(h) > log_likelihood(truth, y, h) - 1e-3


@each_pair
def test_it_is_stored_whole(kind, wrap):
    model = wrap(example(kind))
    assert from_plain(*to_plain(model)).arguments == eval(repr(model), vars(errors)).arguments == model.arguments


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_a_sum_has_the_mean_and_the_variance_of_its_parts_or_is_refused(kind):
    model = example(kind).marginal
    if type(model).of_sums is Model.of_sums:
        with pytest.raises(ValueError, match="can have no gaps"):
            ErrorModels.parse(errors.Cumulative(model), Observations.parse([1, 2, np.nan, 5]))
    else:
        sums, parts = model.of_sums(3.0, 3.0).distribution(np.array(15.0)), model.distribution(np.array(5.0))
        assert_allclose(sums.stats(), 3 * np.array(parts.stats()))


def test_the_only_pairs_that_are_refused_hold_errors_that_persist():
    refused = [(kind, name) for kind in KINDS for name, wrap in WRAPPERS.items() if wrap(example(kind)).refusal()]
    assert {kind for kind, _ in refused} == {errors.Autocorrelated}
    for model in (errors.Censored(errors.Correlated(), 1), errors.Correlated(errors.Censored(errors.Normal(), 1))):
        assert "no closed form" in model.refusal()


@pytest.mark.parametrize("kind", [errors.LogNormal, errors.StudentT, errors.Poisson, errors.NegativeBinomial])
def test_the_closed_forms_are_what_the_distribution_alone_gives(kind):
    model = example(kind)

    class Bare(Model):
        traits, distribution = model.traits, staticmethod(model.distribution)

    for method in ("residual", "precision", "log_density"):
        assert_allclose(getattr(Bare(), method)(Y, H), getattr(model, method)(Y, H), rtol=1e-5)


@dataclass(frozen=True, eq=False)
class Logistic(Model):
    sigma: Scale = None

    def distribution(self, expected):
        return stats.logistic(expected, self.sigma)


@dataclass(frozen=True, eq=False)
class Gamma(Model):
    shape: Positive = None

    traits = Traits(positive=True)

    def distribution(self, expected):
        return stats.gamma(self.shape, scale=expected / self.shape)


@pytest.mark.parametrize(("unit", "shape"), [(1, 5), (1e-12, 5), (1, 1e7)])
@pytest.mark.slow
def test_a_skewed_model_that_gives_only_its_distribution_is_the_glm_in_any_unit(unit, shape):
    x = np.arange(40.0)
    y = np.random.default_rng(0).gamma(shape, np.exp(5 - 0.1 * x) / shape)
    result = run(lambda t: unit * np.exp(t[0] - t[1] * x), unit * y, [(2, 8), (0, 1)], errors=Gamma(), budget=80)
    glm = sm.GLM(y, sm.add_constant(-x), sm.families.Gamma(sm.families.links.Log())).fit()
    assert (abs(result.theta - glm.params) < 0.05 * glm.bse).all()
    assert_allclose(result.stderr, glm.bse, rtol=0.15)


@pytest.mark.parametrize("posterior", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_model_that_gives_only_its_distribution_calibrates(posterior):
    y = stats.logistic(3, 0.5).ppf(np.random.default_rng(0).permutation(np.arange(60) + 0.5) / 60)
    options = {"errors": Logistic(), "posterior": posterior, "budget": 80, "seed": 0, "progress": False}
    result = rootcal.calibrate(lambda t: np.full(60, t[0]), y, [(0, 9)], **options)
    centre, size = stats.logistic.fit(y)
    assert result.reliable
    assert_allclose([result.theta[0], result.errors.sigma], [centre, size], rtol=0.02)
    assert_allclose(result.stderr, size * np.sqrt(3 / 60), rtol=0.1)
    assert_allclose(
        np.array(result.band(prediction=True)).mean(1), stats.logistic(centre, size).interval(0.95), atol=0.15
    )


@pytest.mark.parametrize("baseline", [3e7, 3e9])
def test_which_values_are_censored_does_not_depend_on_the_baseline(baseline):
    assert list(errors.Censored(errors.Normal(), baseline + BELOW).limited(baseline + Y)[1]) == list(Y <= BELOW)


@pytest.mark.parametrize("others", [[], [0.5, 2.0]])
def test_a_value_is_at_its_limit_after_rounding(others):
    y = np.array([0.1, 0.1, *others], np.float32).astype(float)
    assert y[0] > 0.1 and list(errors.Censored(errors.Normal(), 0.1).limited(y)[1]) == [1, 1] + [0] * len(others)


@pytest.mark.parametrize("size", [1e160, 1e-160])
def test_extreme_data_are_fitted_by_least_squares_and_refused_by_an_error_model(size):
    def line(theta):
        return theta[0] * H

    plain, scaled = (run(lambda t, k=k: k * line(t), k * Y, [(0, 3)]) for k in (1, size))
    assert_allclose(np.array(scaled.band(prediction=True)) / size, plain.band(prediction=True), rtol=1e-4)
    with pytest.raises(ValueError, match="change the unit"):
        run(line, size * Y, [(0, 3)], errors=errors.Normal())


def test_a_sparse_covariance_is_read_or_quickly_refused():
    data = Observations.parse({"a": Y, "b": H})
    assert ErrorModels.parse(errors.Normal(covariance=sparse.eye_array(12)), data).shared
    with pytest.raises(ValueError, match="past the limit of 20,000"):
        ErrorModels.parse(errors.Normal(covariance=sparse.eye_array(10**6)), Observations.parse(np.ones(10**6)))


@pytest.mark.parametrize("seen", [errors.Simulated(), errors.Poisson()], ids=repr)
@pytest.mark.slow
@usually
def test_a_simulated_series_that_is_all_nan_is_a_forecast(seen):
    def counts(theta, rng):
        return {"now": rng.poisson(theta[0] * H), "later": rng.poisson(np.full(3, 100 * theta[0]))}

    observed, models = (
        {"now": (10 * H).round(), "later": np.full(3, np.nan)},
        {"now": seen, "later": errors.Simulated()},
    )
    low, high = run(counts, observed, [(0, 30)], errors=models, budget=200).band(prediction=True)
    half = 1.96 * np.sqrt(1000 + 100**2 * 10 / H.sum())  # one run's scatter, and the parameter's error
    assert_allclose((high["later"] - low["later"]) / 2, half, rtol=0.35)
    assert_allclose((high["later"] + low["later"]) / 2, 1000, rtol=0.05)
