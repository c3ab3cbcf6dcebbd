"""`Correlated` and `errors="auto"` in whole studies, against generalised least squares and closed forms."""

import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from conftest import codes, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.signal import lfilter
from seeds import usually

import rootcal
from rootcal import errors
from rootcal._errors.model import BY_NAME

TIME, BOX = np.arange(120.0), [(1, 100), (0, 0.1)]


def decay(theta):
    return theta[0] * np.exp(-theta[1] * TIME)


def persistent(seed, rho=0.7):
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], np.random.default_rng(seed).standard_normal(160))[40:]


MEAN = decay([50, 0.02])
RIVER = MEAN * np.exp(0.2 * persistent(1))


def learn(observed=RIVER, simulate=decay, bounds=BOX, **options):
    return run(simulate, observed, bounds, **{"errors": "auto", "budget": 100} | options)


def holds(result, truth):
    low, high = result.interval(0.99).T
    return result.reliable and ((low < truth) & (truth < high)).all()


@pytest.mark.parametrize("dated", [False, True], ids=["numbers", "dates"])
def test_uneven_times_give_the_fit_and_the_forecast_of_ordinary_kriging(dated):
    times = np.array([0, 0.5, 1, 3, 3.5, 6, 8, 8.5, 9, 12, 12.5, 13, 20])
    matrix = 0.25 * (0.8 * np.exp(-abs(np.subtract.outer(times, times)) / 3) + 0.2 * np.eye(13))
    y, gaps = np.random.default_rng(0).multivariate_normal(np.full(13, 2), matrix), np.isin(range(13), [4, 11, 12])
    index = pd.Timestamp("2025") + pd.to_timedelta(times, "D") if dated else pd.Index(times, name="time")
    seen, model = pd.Series(np.where(gaps, np.nan, y), index), errors.Correlated(errors.Normal(0.5), 3, 0.8)
    result = run(lambda t: np.full(13, t[0]), seen, [(-5, 9)], errors=model)
    known = matrix[np.ix_(~gaps, ~gaps)]
    weights = np.linalg.solve(known, np.ones(10))
    assert_allclose([*result.theta, *result.stderr], [weights @ y[~gaps] / weights.sum(), weights.sum() ** -0.5], 1e-3)
    assert_allclose(result.log_likelihood, stats.multivariate_normal(result.expected[~gaps], known).logpdf(y[~gaps]))
    sides = np.vstack([matrix[np.ix_(~gaps, gaps)], np.ones(3)])
    kriging = np.linalg.solve(np.pad(known, (0, 1), constant_values=1) - np.diag([0] * 10 + [1]), sides)
    z = (np.array(result.band(prediction=True))[:, gaps] - y[~gaps] @ kriging[:-1]) / np.sqrt(
        0.25 - (kriging * sides).sum(0)
    )
    assert_allclose(z, np.outer([-1.96, 1.96], np.ones(3)), atol=0.15)


@pytest.mark.parametrize("model", ["auto", errors.Correlated(length=np.inf)], ids=["learned", "stated"])
@pytest.mark.parametrize("wide", [False, True], ids=["long", "wide"])
def test_a_bias_for_each_subject_gives_the_error_of_so_many_subjects(model, wide):
    rng = np.random.default_rng(0)
    values = 2 + 0.5 * rng.standard_normal((30, 1)) + 0.1 * rng.standard_normal((30, 8))
    index = pd.MultiIndex.from_product([[f"s{i}" for i in range(30)], range(8)], names=["subject", "time"])
    seen = pd.Series(values.ravel(), index)
    seen = seen.unstack("subject") if wide else seen
    result = run(lambda t: 0 * seen + t[0], seen, [(-5, 9)], errors=model, budget=50)
    assert result.reliable
    assert_allclose([*result.theta, *result.stderr], [values.mean(), stats.sem(values.mean(1))], rtol=0.01)


@pytest.mark.slow
@usually
def test_two_quantities_in_one_column_each_get_a_scale():
    index = pd.MultiIndex.from_product([TIME[:25], ["head", "concentration"]], names=["time", "kind"])

    def both(t):
        return pd.Series(
            np.column_stack([100 - t[0] * TIME[:25] / 10, 1e-7 * np.exp(-t[1] * TIME[:25])]).ravel(), index
        )

    seen = both([2, 0.1]) + (np.random.default_rng(0).standard_normal((25, 2)) * [0.3, 3e-9]).ravel()
    result = learn(seen, both, [(0, 5), (0, 1)])
    assert holds(result, [2, 0.1])
    assert_allclose(getattr(result.errors, "model", result.errors).sigma[:2], [0.3, 3e-9], rtol=0.3)


@pytest.mark.parametrize(
    ("observed", "kind"),
    [
        (MEAN + np.random.default_rng(1).standard_normal(120), "Normal("),
        (MEAN + 0.3 * np.random.default_rng(1).standard_t(2, 120), "StudentT("),
        (np.random.default_rng(1).poisson(MEAN), "Poisson("),
        (np.random.default_rng(1).negative_binomial(1, 1 / (1 + MEAN)), "NegativeBinomial("),
        (RIVER, "Correlated(model=BoxCox("),
        (MEAN, "Normal("),
    ],
    ids=["white", "heavy", "counts", "overdispersed", "river", "exact"],
)
@pytest.mark.slow
@usually
def test_each_kind_of_errors_is_learned_and_can_be_pasted(observed, kind):
    result = learn(observed)
    assert repr(result.errors).startswith(kind) and result.reliable and "Learned of the errors" in str(result)
    assert observed is MEAN or holds(result, [50, 0.02])
    pasted = learn(observed, errors=eval(repr(result.errors), vars(errors)), reuse=result, budget=40)
    assert observed is MEAN or (abs(pasted.theta - result.theta) < 0.2 * result.stderr).all()


@pytest.mark.slow
@usually
@pytest.mark.parametrize("model", [None, errors.LogNormal(), errors.Normal(1)], ids=repr)
def test_a_warning_about_the_residuals_advises_one_call_that_helps(model):
    first = learn(errors=model)
    assert not first.reliable and 'errors="auto" and reuse=result' in first.warnings[0]
    assert holds(learn(reuse=first, budget=40), [50, 0.02])


@pytest.mark.slow
@usually
@pytest.mark.parametrize("noisy", [False, True], ids=["smooth", "noisy"])
def test_a_posterior_has_draws_of_what_was_learned(noisy):
    result = learn(
        simulate=lambda t, rng: decay(t) + 0.2 * noisy * rng.standard_normal(120),
        noisy=noisy,
        posterior=True,
        budget=200,
    )
    assert holds(result, [50, 0.02]) and {"power", "sigma", "length", "share"} < result.posterior.keys()
    assert abs(np.median(result.posterior["power"])) < 0.3 and 1 < np.median(result.posterior["length"]) < 12


@pytest.mark.slow
def test_a_study_that_learns_resumes_to_the_same_answer_and_opens_whole(tmp_path):
    def finish(study, most=np.inf):
        with study:
            while study._ledger.ended < most and (runs := study.ask()):
                for each in runs:
                    study.tell(each, decay(each.theta))
            return study.result()

    def begin(name, model="auto"):
        return rootcal.Study(RIVER, BOX, budget=60, errors=model, noisy=False, seed=0, journal=tmp_path / name)

    whole = finish(begin("whole.db"))
    assert finish(begin("parts.db"), 25).runs < 60
    for other in (finish(begin("parts.db")), rootcal.load(tmp_path / "parts.db"), pickle.loads(pickle.dumps(whole))):
        assert_array_equal(other.theta, whole.theta)
        assert str(other) == str(whole) and other.aic == whole.aic
    with pytest.raises(rootcal.JournalError, match="differs in errors"):
        begin("whole.db", errors.Normal())


@pytest.mark.slow
@usually
def test_one_series_may_be_learned_beside_one_that_is_stated():
    seen = {"flow": RIVER, "counts": np.random.default_rng(0).poisson(MEAN)}
    result = learn(seen, lambda t: dict.fromkeys(seen, decay(t)), errors={"flow": "auto", "counts": errors.Poisson()})
    assert (
        holds(result, [50, 0.02])
        and result.errors["flow"].traits.persistent
        and repr(result.errors["counts"]) == "Poisson()"
    )


@pytest.mark.slow
@usually
@pytest.mark.parametrize(
    "lacking", [8 * np.exp(-(((TIME - 60) / 15) ** 2)), 25 * np.sin(TIME / 4)], ids=["bump", "waves"]
)
def test_a_missing_shape_is_not_explained_away_unless_the_errors_are_stated(lacking):
    result = learn(seen := MEAN + lacking + 0.5 * persistent(0, 0))
    assert "discrepancy" in codes(result) and not result.reliable
    assert "discrepancy" not in codes(learn(seen, errors=result.errors, reuse=result, budget=20))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_search_that_is_stuck_is_not_explained_away(seed):
    def wave(t):
        return t[1] * np.sin(t[0] * TIME / 6)

    result = learn(wave([4.3, 2]) + 0.1 * persistent(0, 0), wave, [(0.3, 6), (0, 4)], budget=50, seed=seed)
    assert not result.reliable or abs(result.theta[0] - 4.3) < 0.01


def test_a_study_with_a_model_of_ones_own_opens_without_its_class(tmp_path):
    @dataclass(frozen=True)
    class Own(errors.Model):
        sigma: errors.Scale = 1.0

        def distribution(self, expected):
            return stats.logistic(expected, self.sigma)

    result = learn(MEAN + persistent(0, 0), errors=Own(), budget=30, journal=tmp_path / "own.db")
    assert_array_equal(rootcal.load(tmp_path / "own.db").band(prediction=True), result.band(prediction=True))
    del BY_NAME["Own"]
    assert str(loaded := rootcal.load(tmp_path / "own.db")) == str(result)
    with pytest.raises(ValueError, match="define or import that class"):
        loaded.band(prediction=True)


@pytest.mark.slow
def test_a_river_that_runs_dry_gets_no_negative_band():
    flow = decay([50, 0.04]) * np.exp(0.3 * persistent(0))
    with warnings.catch_warnings(action="ignore"):
        assert learn(np.where(flow < 1, 0, flow), budget=40).band(prediction=True)[0].min() >= 0
