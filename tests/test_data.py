"""Data and parameters as people have them."""

import subprocess
import sys
import tracemalloc
from collections import namedtuple
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from conftest import METHODS, OBSERVED, line, run
from numpy.testing import assert_allclose, assert_array_equal
from seeds import usually

import rootcal

GAPPY = np.where(np.isin(np.arange(10), [2, 7]), np.nan, OBSERVED)
DAYS = pd.date_range("2024-01-01", periods=10, tz="Europe/London")


@pytest.mark.parametrize(
    ("observed", "shape"),
    [
        (OBSERVED.tolist(), list),
        (OBSERVED[:, None], np.asarray),
        (OBSERVED, lambda y: y[:, None]),
        (OBSERVED.reshape(2, 5), lambda y: y.reshape(2, 5)),
        (OBSERVED.astype(np.float32), tuple),
        ([Decimal(v) for v in OBSERVED], np.asarray),
        (np.array([OBSERVED + 1, OBSERVED - 1]), np.asarray),
        (np.array([OBSERVED, GAPPY]), np.asarray),
        (GAPPY, lambda y: np.where(np.isnan(GAPPY), np.nan, y)),
        (np.ma.masked_array(np.nan_to_num(GAPPY, nan=-999), np.isnan(GAPPY)), np.asarray),
        (pd.Series(GAPPY, dtype="Float64"), pd.Series),
        (pd.Series(OBSERVED, DAYS).iloc[3:], lambda y: pd.Series(y, DAYS).iloc[::-1]),
        (pd.Series(OBSERVED, list("abcdefghij")), lambda y: dict(reversed(list(zip("abcdefghij", y))))),
        (pd.DataFrame({"y": OBSERVED}), np.asarray),
        (pd.DataFrame({"a": OBSERVED[:5], "b": OBSERVED[5:]}), lambda y: {"b": y[5:], "a": y[:5]}),
        (pd.DataFrame({"a": OBSERVED[:5], "b": OBSERVED[5:]}), lambda y: y.reshape(2, 5).T),
        (pd.DataFrame({"a": [1.5, 2.5], "b": [6, 7]}), lambda y: {"b": y[9], "a": y[0]}),
        ({"a": OBSERVED[:3], "b": OBSERVED[9]}, lambda y: {"b": y[9], "a": y[:3], "log": "fine"}),
        ({"a": OBSERVED[0], "b": OBSERVED[9]}, lambda y: namedtuple("Out", "b a")(y[9], y[0])),
        ({"a": OBSERVED[0], "b": OBSERVED[9]}, lambda y: pd.Series({"b": y[9], "a": y[0]})),
    ],
)
@pytest.mark.slow
def test_every_form_of_data_gives_the_same_answer(observed, shape, tmp_path):
    calls = []

    def simulate(t):
        calls.append(t)
        return shape(line(t))

    result = run(simulate, observed, budget=12, journal=tmp_path / "s.db")
    assert_allclose(result.theta, [2, 0.5], atol=1e-4)
    assert repr(rootcal.load(tmp_path / "s.db")) == repr(result)
    assert repr(run(simulate, observed, budget=12, journal=tmp_path / "s.db")) == repr(result) and len(calls) == 12
    assert result.plot().png().startswith(b"\x89PNG")


@usually
def test_unsigned_counts_do_not_wrap_around():
    result = run(lambda t: np.round(100 * line(t) + 1000).astype(np.uint16), (100 * OBSERVED + 1000).astype(np.uint16))
    assert_allclose(result.theta, [2, 0.5], atol=0.01)


def test_the_summary_counts_gaps():
    assert "8 observed values, with 2 gaps" in str(run(observed=GAPPY))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [np.nan] * 10}, "observed holds no value"),
        ({"observed": [1, np.inf]}, "observed holds an infinite"),
        ({"observed": [[1, 2], [3]]}, "unequal length"),
        ({"observed": pd.DataFrame({"y": OBSERVED, "day": list("MTWTFSSMTW")})}, "'day'"),
        ({"observed": pd.DataFrame({"y": OBSERVED, "site": "weir"})}, "'site'"),
        ({"observed": pd.DataFrame(np.ones((2, 2)), columns=["y", "y"])}, "more than one series named 'y'"),
        ({"observed": np.zeros(1_000_001)}, "limit is 1,000,000"),
        ({"weights": [np.inf] * 10}, "weights must be finite"),
        ({"weights": -1}, "weights must be finite and not negative"),
        ({"weights": np.ones(9)}, r"weights has shape \(9,\)"),
        ({"weights": 0}, "weights are zero"),
        ({"observed": {"a": 1}, "weights": {"b": 1}}, "weights name the series 'b'"),
        ({"bounds": [(5, 0), (0, 1)]}, "bounds of 'theta0'"),
        ({"bounds": {"k": (0, np.inf)}}, "'k' must be finite"),
        ({"bounds": {"k": "01"}}, "bounds of 'k'"),
        ({"bounds": {"k": rootcal.Integer(0.5, 3)}}, "whole numbers"),
        ({"bounds": [(0, 1)] * 51}, "limit is 50"),
        ({"budget": 2}, "budget=2 is too small"),
        ({"budget": 10**6}, "past the limit"),
        ({"budget": 10.5}, "budget must be a whole"),
        ({"budget": 15, "method": "root", "noisy": True}, "at least 21"),
        ({"batch": 0}, "batch"),
        ({"workers": 0}, "workers"),
        ({"seed": -1}, "seed"),
        ({"method": "newton"}, "method must be"),
        ({"noisy": "no"}, "noisy"),
        ({"initial": [9, 0]}, "initial has 'theta0' = 9"),
        ({"initial": [1, 1, 1]}, "initial needs 2 numbers"),
        ({"observed": pd.Series(OBSERVED, DAYS)[::-1], "inputs": pd.Series(range(10), DAYS)}, "different indexes"),
        ({"inputs": [1, 2, 3]}, "inputs has 3 rows"),
    ],
)
def test_bad_settings_are_named_before_any_run(options, message):
    calls = []
    with pytest.raises(ValueError, match=message):
        run(lambda theta, x=None: calls.append(theta), **options)
    assert not calls


def test_a_loss_returned_for_dated_observations_is_pointed_out():
    assert "taken as repeats" in str(run(lambda t: t[0], pd.Series(OBSERVED, DAYS)).warnings)


def test_output_that_the_fit_does_not_use_is_kept(tmp_path):
    def simulate(t):
        return {"y": pd.Series(line(t), DAYS), "other": [t[0] / 3, 1e-20], "log": "text"}

    run(simulate, {"y": pd.Series(OBSERVED, DAYS)[4:]}, budget=6, journal=tmp_path / "s.db")
    for record in rootcal.load(tmp_path / "s.db").history:
        assert_array_equal(record.output["y"], line(record.theta)[4:])
        assert_array_equal(
            np.r_[record.extra["y"], record.extra["other"]], [*line(record.theta), record.theta[0] / 3, 1e-20]
        )


def test_a_missing_series_is_named():
    with pytest.raises(ValueError, match="no series 'b'"):
        run(lambda t: {"a": line(t)}, {"a": OBSERVED, "b": OBSERVED})


def test_weights_give_weighted_least_squares():
    y, w = OBSERVED + np.random.default_rng(0).standard_normal(10), np.r_[np.full(4, 5.0), np.ones(6)]
    (slope, level), covariance = np.polyfit(np.arange(10), y, 1, w=w, cov=True)
    by_series = run(lambda t: {"b": line(t)[4:], "a": line(t)[:4]}, {"a": y[:4], "b": y[4:]}, weights={"a": 5})
    for result in (run(observed=y, weights=w), by_series):
        assert_allclose(result.theta, [level, slope], rtol=1e-4)
        assert_allclose(result.stderr, np.sqrt(covariance.diagonal())[::-1], rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-20, 1e20, 1e170])
@pytest.mark.slow
@usually
def test_the_scale_of_the_output_does_not_matter(method, scale):
    result = run(lambda t: scale * line([t[0], 0.5]), scale * OBSERVED, [(0, 5)], method=method, budget=15)
    assert_allclose(result.theta, 2, atol=0.02)


@pytest.mark.parametrize("method", METHODS)
@usually
def test_a_tiny_log_range(method):
    result = run(
        lambda t: np.log10(t["k"]), np.log10(3e-17), {"k": rootcal.Log(1e-19, 1e-14)}, method=method, budget=15
    )
    assert_allclose(result.params["k"], 3e-17, rtol=0.05)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
@usually
def test_an_optimum_on_a_bound(method, noisy):
    def simulate(t, rng):
        return t[0] + noisy * 0.001 * rng.standard_normal(3)

    result = run(simulate, [1, 1, 1], [(0.1, 0.32121)], method=method, noisy=noisy, budget=60)
    assert all(0.1 <= r.theta[0] <= 0.32121 for r in result.history)
    assert result.theta[0] == 0.32121 and "sits on its upper bound" in str(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
@usually
def test_integer_and_fixed_parameters(method, noisy):
    def simulate(t, rng):
        assert type(t["beds"]) is int and type(t["off"]) is int and t["off"] == 0 and t["gain"] == 0.1
        return t["beds"] + noisy * 0.3 * rng.standard_normal(2)

    result = run(
        simulate,
        [7.2, 7.2],
        {"off": 0, "beds": rootcal.Integer(1, 20), "gain": 0.1},
        method=method,
        noisy=noisy,
        budget=120,
    )
    assert result.params == {"off": 0, "beds": 7, "gain": 0.1} and not result.failures
    assert noisy or (result.runs == 20 and result.stopped.startswith("every point"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_a_perfect_start_is_returned(method):
    start = [0.1 + 0.2, 1 / 3]
    result = run(observed=line(start), initial=start, method=method, budget=15)
    assert_array_equal(result.theta, start)
    assert result.rmse == 0


@usually
def test_a_parameter_with_no_effect_is_named_under_noise():
    def simulate(t, rng):
        return line([t["level"], t["slope"]]) + rng.standard_normal(10)

    result = run(simulate, bounds={"level": (0, 5), "slope": (-1, 2), "idle": (0, 1)}, budget=240)
    assert [text for text in result.warnings if "determine" in text][0].startswith("The data cannot determine 'idle':")
    assert_array_equal(result.interval()[2], [0, 1])


@pytest.mark.slow
def test_names_and_errors_stay_text():
    def simulate(t):
        if t["<b>$a_$"] > 4:
            raise ValueError("<script>alert(1)</script> $x_$ \udcff")
        return {"<i>$y^$": line([t["<b>$a_$"], t["'; DROP TABLE runs; --"] + t["$c_$"]])}

    bounds = {"<b>$a_$": (0, 5), "'; DROP TABLE runs; --": (-1, 2), "$c_$": (0, 1)}
    result = run(simulate, {"<i>$y^$": OBSERVED}, bounds, initial=[[1, 1, 0], [5, 1, 0]])
    html = result._repr_html_()
    assert "&lt;script&gt;" in html and "<script" not in html and "<b>" not in html
    assert result.plot().png() and result.explore().picture.value  # none of the names is a valid formula


def test_import_is_light():
    code = "import sys, rootcal; rootcal.calibrate(abs, 1, [(0, 2)], budget=5, progress=False); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "ipywidgets", "IPython", "pandas", "tqdm", "loky", "nbdev", "fastcore"} & set(loaded)


@pytest.mark.parametrize(("module", "unwanted"), [("rootcal", "numpy"), ("rootcal._running.workers", "scipy")])
def test_the_package_and_a_worker_start_with_little(module, unwanted):
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {unwanted, "threadpoolctl"} & set(loaded)


@pytest.mark.slow
@usually
def test_many_outputs_take_a_small_multiple_of_their_memory():
    x = np.linspace(0, 1, 100_000)
    tracemalloc.start()
    result = run(lambda t, rng: t[0] * np.exp(t[1] * x) + rng.standard_normal(len(x)), 2 * np.exp(0.5 * x), budget=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 100 * x.nbytes
    assert_allclose(result.theta, [2, 0.5], atol=0.02)
