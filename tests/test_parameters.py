"""Arrays of parameters, priors of any kind, and bounds as people write them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from conftest import BOUNDS, OBSERVED, line, run, story
from numpy.testing import assert_allclose
from scipy import optimize, stats
from seeds import usually

import rootcal
from rootcal import Integer, Log, Ordered, Shares, Vector, errors

DESIGN, NOISE = np.vander(np.arange(10), 2, increasing=True), np.random.default_rng(1).standard_normal(10)
SEEN, KNOWN = OBSERVED + NOISE, errors.Normal(1.0)
SOURCES, TIMES = np.random.default_rng(0).random((30, 6)), np.geomspace(0.05, 30, 40)


def mixture(theta):
    assert (theta["mix"] >= 0).all() and abs(theta["mix"].sum() - 1) < 1e-12
    return SOURCES @ theta["mix"]


def exponentials(theta):
    assert (np.diff(theta["rates"]) > 0).all()
    return np.exp(-np.outer(TIMES, theta["rates"])) @ theta["sizes"]


@pytest.mark.parametrize("truth", [[0.3, 0.1, 0.2, 0.15, 0.05, 0.2], [0.9, 0.02, 0.02, 0.02, 0.02, 0.02]])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
@usually
def test_six_shares_are_those_of_constrained_least_squares(truth, seed):
    seen = SOURCES @ truth + 0.003 * np.random.default_rng(seed).standard_normal(30)
    result = run(mixture, seen, {"mix": Shares(6)}, budget=90, errors=errors.Normal(0.003), seed=seed)
    inverse = np.linalg.inv(SOURCES.T @ SOURCES)
    free, pull = inverse @ SOURCES.T @ seen, inverse.sum(0) / inverse.sum()
    assert result.reliable and not result.failures
    assert_allclose(result.params["mix"], free + pull * (1 - free.sum()), atol=1e-5)
    assert_allclose(result.stderr, 0.003 * np.sqrt(np.diag(inverse - np.outer(pull, inverse.sum(0)))), rtol=0.02)
    assert_allclose(result.interval(), result.theta[:, None] + np.outer(result.stderr, [-1.96, 1.96]), atol=1e-5)
    assert_allclose(result.sample(50, 0).sum(1), 1)


@pytest.mark.slow
@usually
def test_a_share_of_zero_is_named_and_has_a_posterior():
    seen, labels = (
        SOURCES[:, :3] @ [0.5, -0.05, 0.55] + 0.05 * np.resize(NOISE * (-1) ** np.arange(10), 30),
        ["sand", "silt", "clay"],
    )
    options = {"bounds": {"mix": Shares(labels)}, "errors": errors.Normal(0.05)}
    result = run(lambda theta: SOURCES[:, :3] @ theta["mix"], seen, **options)
    assert "'mix[silt]' sits on its lower bound, 0" in result.warnings[0]
    whole = run(lambda theta: SOURCES[:, :3] @ theta["mix"], seen, posterior=True, budget=120, **options)
    draws = np.random.default_rng(0).dirichlet(np.ones(3), 400_000)
    weights = np.exp(-(((draws @ SOURCES[:, :3].T - seen) / 0.05) ** 2).sum(1) / 2)
    assert whole.reliable and whole.posterior["mix"].shape == (1, 4000, 3)
    assert_allclose(whole.posterior["mix"][0].mean(0), np.average(draws, 0, weights), atol=0.003)


@pytest.mark.slow
@usually
def test_with_data_that_say_nothing_the_posterior_is_flat_on_what_is_allowed():
    bounds = {"mix": Shares(4), "at": Ordered((2, 5), 3), "days": Ordered(Integer(1, 4), 2), "level": (-5, 5)}
    result = run(lambda t: np.full(10, t["level"]), NOISE, bounds, errors=KNOWN, posterior=True, budget=150)
    mix, at, days = (result.posterior[name][0] for name in ("mix", "at", "days"))
    assert stats.kstest(mix[:, 0], stats.beta(1, 3).cdf).statistic < 0.05
    assert stats.kstest(at[:, 2], stats.beta(3, 1, 2, 3).cdf).statistic < 0.05
    assert_allclose(np.unique(days, axis=0, return_counts=True)[1] / len(days), np.full(6, 1 / 6), atol=0.03)
    assert "mix[3] follows its prior" in " ".join(str(result).split())


@pytest.mark.slow
@usually
def test_ordered_rates_have_no_mirror_modes():
    truth, bounds = [1.0, 2.0, 0.2, 3.0], {"sizes": Vector((0.1, 5), 2), "rates": Ordered(Log(0.01, 20), 2)}

    def flat(_, *theta):
        return exponentials({"sizes": theta[:2], "rates": theta[2:]})

    seen = flat(None, *truth) + 0.02 * np.random.default_rng(0).standard_normal(40)
    theta, covariance = optimize.curve_fit(flat, TIMES, seen, truth)
    result = run(exponentials, seen, bounds, budget=150)
    assert result.reliable and list(result.to_frame())[:4] == ["sizes[0]", "sizes[1]", "rates[0]", "rates[1]"]
    assert_allclose(result.theta, theta, rtol=1e-4)
    assert_allclose(result.covariance, covariance, rtol=0.03)
    whole = run(exponentials, seen, bounds, reuse=result, posterior=True, budget=120)
    assert whole.reliable and whole.reused == 150 and "modes" not in str(whole)
    assert_allclose(whole.stderr, result.stderr, rtol=0.12)
    assert [label.get_text() for label in result.plot().axes[-1].get_xticklabels()][2] == "rates[0]"
    assert len(whole.plot("parameters").axes) == 16 and result.explore().picture.value


@pytest.mark.slow
@usually
def test_different_priors_close_the_range_of_ordered_values():
    options = {"priors": {"v": [stats.lognorm(1, scale=0.3), stats.lognorm(1, scale=3)]}, "errors": errors.Normal(1)}
    opened, closed = (
        run(lambda theta: line(theta["v"][::-1]), bounds={"v": Ordered((0, high), 2)}, budget=80, **options)
        for high in (np.inf, 20)
    )
    assert opened.reliable
    assert_allclose([opened.theta, opened.stderr], [closed.theta, closed.stderr], rtol=0.01)


@pytest.mark.slow
@usually
def test_whole_numbers_can_be_ordered():
    def ramps(theta):
        assert theta["days"].dtype.kind == "i" and (np.diff(theta["days"]) > 0).all()
        return np.subtract.outer(np.arange(40), theta["days"]).clip(0) @ [1, -2, 1.5]

    seen = ramps({"days": np.array([7, 15, 30])})
    assert run(ramps, seen, {"days": Ordered(Integer(0, 39), 3)}, budget=80).params["days"].tolist() == [7, 15, 30]


@pytest.mark.slow
def test_priors_starts_tables_and_journals_are_in_the_users_parameters(tmp_path):
    bounds, start = {"mix": Shares(list("abcdef"))}, dict(zip("fedcba", [0.1, 0.1, 0.1, 0.2, 0.2, 0.3]))
    seen = mixture({"mix": np.full(6, 1 / 6)})
    options = {"errors": errors.Normal(0.02), "priors": {"mix[f]": stats.norm(0.2, 0.01)}, "initial": {"mix": start}}
    result = run(mixture, seen, bounds, budget=90, journal=tmp_path / "a.db", **options)
    assert_allclose(result.history[0].params["mix"], [0.3, 0.2, 0.2, 0.1, 0.1, 0.1])
    inverse = np.linalg.inv(SOURCES.T @ SOURCES / 0.02**2 + np.diag([0] * 5 + [1e4]) + 1e11)  # 1e11 holds the sum
    assert_allclose(result.theta, inverse @ (SOURCES.T @ seen / 0.02**2 + np.eye(6)[5] * 2e3 + 1e11), atol=1e-4)
    assert_allclose(result.stderr, np.sqrt(inverse.diagonal()), rtol=0.02)
    again = run(mixture, seen, bounds, budget=90, journal=tmp_path / "a.db", **options)
    assert story(again) == story(pickle.loads(pickle.dumps(result))) == story(result) and "mix[f]" in str(again)
    outputs, table = [each.output for each in result.history], result.to_frame().iloc[:, ::-1]
    for parameters in (table, [each.params for each in result.history]):
        assert_allclose(
            run(mixture, seen, bounds, budget=0, noisy=False, reuse=(parameters, outputs)).reused, 89, atol=1
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": {"v": Vector((0, 1), 0)}}, "at least 1"),
        ({"bounds": {"v": Vector((0, 1), 10**12)}}, "limit is 50"),
        ({"bounds": {"v": Vector(Shares(2), 2)}}, "must be .low, high"),
        ({"bounds": {"v": Ordered(Integer(1, 3), 3)}}, "no choice"),
        ({"bounds": {"v": Ordered((0, 1), 2)}, "initial": {"v": [0.6, 0.4]}}, "must rise"),
        ({"bounds": {"v": Shares(3)}, "initial": {"v": [0.6, 0.4]}}, "needs 3 numbers"),
        ({"bounds": {"v": Shares(3)}, "priors": {"v[0]": stats.uniform(0, 0.5)}}, "cover all"),
        ({"bounds": [(0, np.inf)]}, "unless a prior closes"),
        ({"bounds": pd.DataFrame({"a": [0, 1, 2], "b": [3, 4, 5]})}, "columns low and high"),
        ({"bounds": pd.DataFrame({"low": 0, "high": 1, "unit": ["m", "s"]}, ["a", "b"])}, "no other but their names"),
        ({"bounds": {"v": Ordered((0, np.inf), 2)}, "priors": {"v": [stats.uniform(), stats.expon()]}}, "cover all"),
        ({"priors": {"theta0": stats.rv_discrete(values=([0.5, 1], [0.5, 0.5]))}}, "not whole"),
    ],
)
def test_bad_parameters_are_refused_before_any_run(options, words):
    with pytest.raises(ValueError, match=words):
        run(lambda theta: pytest.fail("it ran"), **options)


class Bell(stats.rv_continuous):
    def _pdf(self, x):
        return stats.norm.pdf(x, 1.5, 0.2)

    def _ppf(self, q):
        return stats.norm.ppf(q, 1.5, 0.2)


EDGES = np.linspace(0.5, 2.5, 41)
HISTOGRAM = stats.rv_histogram((np.diff(stats.norm(1.5, 0.2).cdf(EDGES)), EDGES), density=False)


@pytest.mark.parametrize(
    "prior",
    [
        stats.Normal(mu=1.5, sigma=0.2),
        0.2 * stats.Normal() + 1.5,
        stats.truncate(stats.Normal(mu=1.5, sigma=0.2), 0.2, 3),
        stats.Mixture([stats.Normal(mu=1.5, sigma=0.2)] * 2),
        Bell(),
        HISTOGRAM,
        HISTOGRAM(),
    ],
    ids=lambda prior: type(prior).__name__,
)
@pytest.mark.slow
@usually
def test_any_distribution_is_a_prior(prior, tmp_path):
    covariance = np.linalg.inv(DESIGN.T @ DESIGN + np.diag([25, 0]))
    options = {"observed": SEEN, "errors": KNOWN, "priors": {"theta0": prior}, "journal": tmp_path / "a.db"}
    result = run(**options)
    assert result.reliable and story(run(**options)) == story(rootcal.load(tmp_path / "a.db")) == story(result)
    assert_allclose(result.theta, covariance @ (DESIGN.T @ SEEN + [25 * 1.5, 0]), rtol=0.025)
    assert_allclose(result.stderr, np.sqrt(covariance.diagonal()), rtol=0.05)


@usually
def test_the_posterior_keeps_a_histograms_steps():
    prior = stats.rv_histogram(([3, 0, 1], [0, 1, 2, 3]), density=False)
    options = {"errors": errors.Normal(100), "priors": {"theta0": prior}, "posterior": True, "budget": 60}
    draws = run(lambda theta: theta, 1, [(-5, 5)], **options).posterior["theta0"]
    assert_allclose(np.histogram(draws, [0, 1, 2, 3])[0] / draws.size, [0.75, 0, 0.25], atol=0.03)


@pytest.mark.parametrize(
    ("prior", "bound", "best"),
    [
        (stats.rv_discrete(values=([0, 1, 4], [0.2, 0.5, 0.3])), Integer(0, 5), 1),
        (stats.randint(0, 6), (0, 5), 2),
        (stats.randint(0, 6), Integer(-9, 9), 2),
        (stats.poisson(2), Integer(0, np.inf), 2),
    ],
)
@pytest.mark.slow
@usually
def test_priors_on_whole_numbers(prior, bound, best):
    result = run(observed=SEEN, bounds=[bound, (-1, 2)], errors=KNOWN, priors={"theta0": prior}, budget=60)
    assert result.params["theta0"] == best and type(result.params["theta0"]) is int


@pytest.mark.parametrize("bound", [(0, np.inf), (-np.inf, np.inf), Log(0, np.inf)])
@pytest.mark.slow
@usually
def test_a_prior_closes_an_open_range(bound):
    prior = stats.lognorm(1, scale=2)
    best = optimize.minimize(lambda theta: np.sum((SEEN - line(theta)) ** 2) / 2 - prior.logpdf(theta[0]), [2, 0.5]).x
    result = run(observed=SEEN, bounds=[bound, (-1, 2)], errors=KNOWN, priors={"theta0": prior}, budget=60)
    assert result.reliable and (abs(result.theta - best) < 0.01 * result.stderr).all()


@pytest.mark.slow
@usually
def test_a_log_uniform_prior_is_named_as_the_cause_and_log_bounds_mend_it():
    options = {"observed": OBSERVED + 3 * NOISE, "errors": errors.Normal(3), "budget": 80}
    priors = {"theta1": stats.loguniform(1e-6, 2)}
    [warning] = run(priors=priors, **options).warnings
    assert "prior of 'theta1'" in warning and "Log" in warning and "theta0" not in warning
    mended = run(priors=priors, bounds=[(0, 5), Log(1e-6, 2)], **options)
    assert_allclose(mended.theta, np.linalg.lstsq(DESIGN, options["observed"], rcond=None)[0], rtol=1e-3)


@pytest.mark.parametrize(
    "bounds",
    [
        pd.DataFrame(BOUNDS, ["a", "b"], ["low", "high"]),
        pd.DataFrame(BOUNDS, ["a", "b"], ["Min", "Max"]).iloc[::-1, ::-1].reset_index(),
        pd.DataFrame(dict(zip("ab", BOUNDS))),
        pl.DataFrame({"name": ["a", "b"], "lower": [0, -1], "upper": [5, 2]}),
    ],
)
def test_bounds_may_be_a_table(bounds):
    assert run(lambda theta: line([theta["a"], theta["b"]]), bounds=bounds).params == pytest.approx({"a": 2, "b": 0.5})


@usually
def test_a_prior_with_gaps_is_doubted_only_if_the_data_leave_a_choice():
    options = {
        "bounds": [Integer(0, 5), (-1, 2)],
        "priors": {"theta0": stats.rv_discrete(values=([1, 2, 4], [0.3, 0.4, 0.3]))},
    }
    sure, unsure = (
        run(observed=OBSERVED + s * NOISE / 3, errors=errors.Normal(s), budget=60, **options) for s in (0.3, 3)
    )
    assert sure.reliable and sure.params["theta0"] == 2 and not unsure.reliable


def test_a_size_may_be_an_array_of_no_axes():
    result = run(lambda theta: theta["v"], [1.0, 2, 3], {"v": rootcal.Vector((0, 5), np.array(3))})
    assert_allclose(result.params["v"], [1, 2, 3], rtol=1e-6)


@pytest.mark.skipif(not hasattr(stats, "poisson_binom"), reason="it is new in SciPy 1.15")
def test_a_prior_may_have_an_array_among_its_arguments():
    prior, values = stats.poisson_binom([0.1, 0.5, 0.1, 0.3]), np.arange(5)
    options = {"priors": {"n": prior}, "errors": rootcal.errors.Normal(1)}
    result = run(lambda theta: [theta["n"]], [3.2], {"n": rootcal.Integer(0, 4)}, **options)
    assert result.params["n"] == (prior.logpmf(values) - (3.2 - values) ** 2 / 2).argmax()
