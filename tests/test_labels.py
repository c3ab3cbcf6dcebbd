"""Where both sides carry labels they are matched, or the call is refused, or a warning says why not."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import xarray as xr
from conftest import OBSERVED, codes, line, run
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rootcal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
T, DAYS = np.arange(10), pd.date_range("2024-01-01", periods=20)
MONTHS = pd.period_range("2024-01", periods=10, freq="M")
NOISY = OBSERVED + 0.1 * np.random.default_rng(0).standard_normal(10)
UNITS = pint.UnitRegistry()


def long(theta):
    return theta[0] + theta[1] * np.arange(20)


def along(values, labels, name="year"):
    return xr.DataArray(values, {name: labels})


def by_day(values, first=0):
    return pd.Series(values, pd.RangeIndex(first, first + len(values), name="day"))


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def rows(pattern):
    return "".join(pattern.format(t=t, y=y, comma=str(y).replace(".", ",")) + "\n" for t, y in zip(T, OBSERVED))


MATCHED = {
    "reversed coordinate": (along(OBSERVED, 2000 + T), lambda t: along(line(t), 2000 + T)[::-1]),
    "xarray against pandas": (along(OBSERVED, DAYS[:10]), lambda t: pd.Series(long(t), DAYS)[::-1]),
    "a coordinate that is no index": (
        xr.DataArray(OBSERVED, {"year": ("step", T)}, "step"),
        lambda t: xr.DataArray(line(t), {"year": ("step", T)}, "step")[::-1],
    ),
    "longer named index": (by_day(OBSERVED), lambda t: by_day(long(t))),
    "rounded floats": (pd.Series(OBSERVED, (T / 10)), lambda t: pd.Series(long(t), np.arange(0, 2, 0.1))),
    "dates as text": (pd.Series(OBSERVED, DAYS[:10].astype(str)), lambda t: pd.Series(long(t), DAYS)),
    "periods": (pd.Series(OBSERVED, MONTHS), lambda t: pd.Series(line(t), MONTHS.to_timestamp())[::-1]),
    "durations in two units": (
        pd.Series(OBSERVED, (DAYS - DAYS[0])[:10].as_unit("s")),
        lambda t: pd.Series(long(t), (DAYS - DAYS[0]).as_unit("ns")),
    ),
    "swapped levels": (
        pd.Series(OBSERVED, pd.MultiIndex.from_arrays([T // 5, T % 5], names=["a", "b"])),
        lambda t: pd.Series(line(t), pd.MultiIndex.from_arrays([T % 5, T // 5], names=["b", "a"]))[::-1],
    ),
    "numbered columns": (pd.DataFrame([OBSERVED], columns=T / 10), lambda t: pd.Series(line(t), T * 0.1)[::-1]),
    "polars dates": (
        pl.DataFrame({"date": DAYS[:10].to_numpy(), "y": OBSERVED}),
        lambda t: pl.DataFrame({"y": long(t), "date": DAYS.to_numpy()}).reverse(),
    ),
    "polars numbers": (
        pl.DataFrame({"day": T, "y": OBSERVED}),
        lambda t: pl.DataFrame({"y": long(t), "day": range(20)}).reverse(),
    ),
    "index against column": (by_day(OBSERVED).to_frame("y"), lambda t: {"day": T[::-1], "y": line(t)[::-1]}),
    "column against index": (pd.DataFrame({"day": T, "y": OBSERVED}), lambda t: by_day(long(t))[::-1].to_frame("y")),
    "empty column": (csv("day,y,\n" + rows("{t},{y},"), index_col="day"), line),
    "empty last rows": (csv("day,y\n" + rows("{t},{y}") + ",\n,\n")[["y"]], line),
    "empty rows with labels": (csv("day,y\n" + rows("{t},{y}") + ",\n,\n", index_col=0).y, lambda t: by_day(long(t))),
    "feet and metres": (OBSERVED * UNITS.foot, lambda t: (line(t) * UNITS.foot).to("metre")),
}


@pytest.mark.parametrize("case", MATCHED)
def test_labels_are_matched(case, tmp_path):
    observed, simulate = MATCHED[case]
    result = run(simulate, observed, budget=8, journal=tmp_path / "s.db")
    assert_allclose(result.theta, [2, 0.5], atol=1e-4)
    assert "unmatched" not in codes(result) and result.failures == 0
    assert repr(run(simulate, observed, budget=8, journal=tmp_path / "s.db")) == repr(result)
    for copy in (result, rootcal.load(tmp_path / "s.db"), pickle.loads(pickle.dumps(result))):
        assert type(copy.labelled()) is type(getattr(observed, "magnitude", observed)) or case == "numbered columns"


REFUSED = {
    "2007": (along(OBSERVED, 2000 + T), lambda t: along(line(t), 1997 + T)),
    "lacks the observed label 0": (by_day(OBSERVED), lambda t: by_day(line(t), 1)),
    "1700000000": (pd.Series(OBSERVED, 1.7e9 + 86400 * T), lambda t: pd.Series(line(t), 1.7e9 + 86400 * T + 1)),
    "parse_dates": (pd.Series(OBSERVED, DAYS[:10].strftime("%d/%m/%Y")), lambda t: pd.Series(long(t), DAYS)),
    "aggregate": (pd.Series(OBSERVED, MONTHS), lambda t: pd.Series(t[0], pd.date_range("2024", periods=400))),
    "repeats a label": (by_day(OBSERVED), lambda t: pd.concat([by_day(line(t))] * 2)),
    "'flow ' meant to be 'flow'": (csv("flow \n" + rows("{y}")), lambda t: {"flow": line(t)}),
    "'FLOW' meant to be 'flow'": (csv("FLOW\n" + rows("{y}")), lambda t: {"flow": line(t)}),
    "index_col=0": (csv(",y\n" + rows("{t},{y}")), lambda t: {"y": line(t)}),
    "sep=';'": (csv("day;y\n" + rows("{t};{y}"), index_col=0), line),
    "semicolons": (csv("day;y\n" + rows("{t};{comma}")), line),
    "decimal": (csv("day;y\n" + rows("{t};{comma}"), sep=";"), line),
    "cannot be converted": (OBSERVED * UNITS.foot, lambda t: line(t) * UNITS.second),
    "make it the first": (xr.DataArray(np.ones((10, 10)), dims=["t", "repeat"]), lambda t: along(line(t), T, "t")),
}


@pytest.mark.parametrize("message", REFUSED)
def test_labels_that_do_not_match_are_refused_with_the_cause(message):
    with pytest.raises(ValueError, match=message):
        run(REFUSED[message][1], REFUSED[message][0])


DOUBTED = {
    "another order": (pd.Series(OBSERVED).sort_values(ascending=False), lambda t: pd.Series(line(t))),
    "dates": (by_day(OBSERVED), lambda t: pd.Series(line(t), DAYS[:10])),
    "dimension 'time'": (xr.DataArray(OBSERVED, dims="year"), lambda t: xr.DataArray(line(t), dims="time")),
    "its unit is 'm'": (
        along(OBSERVED, T).assign_attrs(units="ft"),
        lambda t: along(line(t), T).assign_attrs(units="m"),
    ),
    "'day' is the same": (pl.DataFrame({"day": T, "y": OBSERVED}), lambda t: {"day": T + 1, "y": line(t)}),
}


@pytest.mark.parametrize("message", DOUBTED)
def test_a_reading_that_may_be_meant_is_kept_with_a_warning(message, tmp_path):
    result = run(DOUBTED[message][1], DOUBTED[message][0], budget=8, journal=tmp_path / "s.db")
    assert message in result.warnings[0] and codes(result)[0] == "unmatched" and not result.reliable
    assert rootcal.load(tmp_path / "s.db").warnings == pickle.loads(pickle.dumps(result)).warnings == result.warnings


LABELS = {
    "floats": lambda n: pd.Index(np.arange(n) * 0.1),
    "durations": lambda n: pd.to_timedelta(np.arange(n), unit="h"),
    "periods": lambda n: pd.period_range("2020", periods=n, freq="Q"),
    "dates": lambda n: pd.date_range("2020", periods=n, tz="Asia/Tokyo"),
    "text": lambda n: pd.Index([f"well {i}" for i in range(n)]),
    "tuples": lambda n: pd.MultiIndex.from_product([range(n), ["a"]]),
}


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(list(LABELS)), st.permutations(range(9)), st.integers(6, 9), st.booleans(), st.booleans())
@pytest.mark.slow
def test_shuffling_transposing_or_lengthening_changes_nothing(kind, order, length, transposed, in_xarray):
    def table(theta, n):
        frame = pd.DataFrame(
            np.sqrt(theta[0] + np.outer(range(n), [1, 2, 3]) * theta[1] ** 2), LABELS[kind](n), [*"abc"]
        )
        return xr.DataArray(frame, dims=["when", "where"]) if in_xarray else frame

    def rearranged(theta):
        output, kept = table(theta, length), [i for i in order if i < length]
        output = (output if in_xarray else output.iloc)[kept, ::-1]
        return output.T if transposed else output

    observed = table([2, 0.5], 6)
    plain, other = (run(simulate, observed, budget=6) for simulate in (lambda t: table(t, 6), rearranged))
    assert (plain.theta == other.theta).all() and plain.rmse == other.rmse and plain.warnings == other.warnings
    assert_allclose(other.labelled() - table(other.theta, 6), np.zeros((6, 3)))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
@pytest.mark.slow
def test_a_column_of_days_in_both_frames_is_no_data(frame):
    plain, result = run(observed=NOISY), run(lambda t: frame({"day": T, "y": line(t)}), frame({"day": T, "y": NOISY}))
    assert_allclose([*result.stderr, result.rmse], [*plain.stderr, plain.rmse], rtol=1e-6)
    assert result.reliable and "10 observed values" in str(result)


@pytest.mark.parametrize("wrap", [along, pd.Series])
def test_weights_are_matched_too(wrap):
    result = run(observed=wrap(NOISY, 2000 + T), weights=wrap(1.0 + T, 2000 + T)[::-1])
    assert_allclose(result.theta, np.polyfit(T, NOISY, 1, w=1 + T)[::-1], rtol=1e-4)
    with pytest.raises(ValueError, match="weights does not match"):
        run(observed=wrap(NOISY, 2000 + T), weights=wrap(1.0 + T, 1999 + T))


def test_weights_along_one_dimension_of_a_square():
    def square(theta):
        return xr.DataArray(np.add.outer(line(theta), T**2), dims=["t", "u"])

    observed = square([0, 0]) + xr.DataArray(NOISY, dims="t")
    result = run(square, observed, weights=xr.DataArray(1.0 + T, dims="t"))
    assert_allclose(result.theta, np.polyfit(T, NOISY, 1, w=1 + T)[::-1], rtol=1e-4)


@pytest.mark.parametrize(
    "inputs",
    [
        pd.DataFrame({"n": T, "dose": 1.0}),
        pl.DataFrame({"n": T, "dose": 1.0}),
        xr.Dataset({"n": ("row", T), "dose": ("row", np.ones(10))}),
    ],
)
def test_a_table_of_inputs_is_read_by_rows_and_keeps_its_types(inputs):
    result = run(lambda t, x: t[0] + t[1] * len(range(np.asarray(x["n"]).item())), inputs=inputs, budget=120)
    assert_allclose(result.theta, [2, 0.5], atol=1e-4)


@pytest.mark.parametrize("inputs", [along(T, 2000 + T)[::-1], {"t": pd.Series(T, 2001 + T)}])
def test_inputs_with_other_labels_are_refused(inputs):
    with pytest.raises(ValueError, match="different indexes"):
        run(lambda t, x: 0, along(OBSERVED, 2000 + T), inputs=inputs)


@pytest.mark.slow
def test_a_journal_opens_without_the_library_that_labelled_it(tmp_path):
    result = run(lambda t: along(line(t), MONTHS), along(OBSERVED, MONTHS), budget=8, journal=tmp_path / "s.db")
    code = "import sys, rootcal; sys.modules.update(pandas=None, xarray=None); print(rootcal.load(sys.argv[1]))"
    done = subprocess.run([sys.executable, "-c", code, tmp_path / "s.db"], capture_output=True, text=True)
    assert done.stdout == f"{result}\n"


@pytest.mark.parametrize(("value", "places"), [(-9999, [70]), (9999, [0, 5, 199]), (1e20, [3]), (-4321.5, [199])])
def test_a_code_for_a_missing_value_is_named(value, places):
    x = np.linspace(0, 9, 200)
    observed = 2 + 0.5 * x
    observed[places] = value
    result = run(lambda t: t[0] + t[1] * x, observed, [(-200, 200)] * 2)
    assert f"{value:g}" in result.warnings[0] and not result.reliable


def test_a_real_peak_is_no_code():
    result = run(lambda t: t[0] * 10.0**T * t[1], 0.999 * 10.0**T, [(0, 5), 1])
    assert "missing-code" not in codes(result)


def test_bounds_as_curve_fit_takes_them():
    for bounds in (([0, 0], [3, 5]), [[0, 0], [3, 5]], ([0, 1], [3, 5])):
        with pytest.warns(UserWarning, match="one pair"):
            assert codes(run(bounds=bounds, budget=8))[0] == "bounds-by-side"
    for bounds in (([0, -1], [5, 2]), ([0, 0, 0], [3, 5, 1])):
        with pytest.raises(ValueError, match="one pair"):
            run(bounds=bounds)
    assert "bounds-by-side" not in codes(run(bounds=[(0, 1), (3, 5)], budget=8))


@pytest.mark.parametrize("bounds", [[(0, 5), (-1, 2)], [(0, 20), 0.5]])
def test_a_loss_in_place_of_outputs_is_pointed_out(bounds):
    result = run(lambda t: np.sqrt(np.mean((line(t) - NOISY) ** 2)), NOISY, bounds)
    assert codes(result)[0] == "loss-returned"
    assert run(lambda t: t[0], 2 + NOISY - OBSERVED, [(0, 5)]).reliable


class Endless:
    """A sequence that may be measured but not copied."""

    def __init__(self, length, item):
        self.shape, self.item = (length,), item

    def __len__(self):
        return self.shape[0]

    def __getitem__(self, number):
        assert number < 100
        return self.item


@pytest.mark.parametrize(
    "options",
    [
        {"observed": Endless(150_000_000, 1.0)},
        {"observed": {"a": range(10**9)}},
        {"weights": Endless(150_000_000, 1.0)},
        {"inputs": Endless(2_000_000, 1.0)},
        {"bounds": Endless(1_000_000, (0, 1))},
    ],
)
def test_what_is_too_large_is_refused_before_it_is_copied(options):
    with pytest.raises(ValueError, match="the limit is"):
        run(lambda t, x=None: 0, **options)
