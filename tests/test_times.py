"""Each observation knows its series and its time, and one path reads every value."""

import pickle
import re

import numpy as np
import pandas as pd
import pint
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from conftest import OBSERVED, codes, line, run
from dateutil import tz
from numpy.testing import assert_allclose

import rootcal
from rootcal import errors

Q = pint.get_application_registry().Quantity
DAYS = pd.date_range("2021-03-01", periods=40, name="date")
LAGS = abs(np.subtract.outer(range(40), range(40)))
WELLS = np.random.default_rng(0).multivariate_normal(np.full(40, 2), 0.09 * 0.9**LAGS, 4, method="cholesky")
WIDE = pd.DataFrame(WELLS.T, DAYS, pd.Index(list("abcd"), name="well"))
LONG = WIDE.stack().rename("level")
TABLE = LONG.reset_index()
CALENDAR = TABLE.assign(year=TABLE.date.dt.year, month=TABLE.date.dt.month, day=TABLE.date.dt.day)
CUBE = xr.DataArray(WELLS, {"well": list("abcd"), "date": DAYS})
LAYOUTS = {
    "two levels": LONG,
    "shuffled": LONG.swaplevel().sample(frac=1, random_state=0),
    "plain columns": TABLE,
    "numbered": pd.Series(LONG.to_numpy(), pd.MultiIndex.from_product([range(40), range(4)], names=["day", "id"])),
    "calendar": CALENDAR.set_index(["well", "year", "month", "day"]).level,
    "flagged": TABLE.assign(flag=list("APE") * 53 + ["A"]).set_index(["date", "well", "flag"]).level,
    "numbered wells": TABLE.assign(well=np.tile(range(101, 105), 40)),
    "polars": pl.from_pandas(TABLE),
    "polars with a remark": pl.from_pandas(TABLE.assign(remark=["dry", None, None, None, None] * 32)),
    "arrow": pa.Table.from_pandas(TABLE),
    "xarray": CUBE,
    "xarray, stacked": CUBE.stack(row=["date", "well"]),
    "xarray, as a list": xr.DataArray(
        TABLE.level.to_numpy(), {name: ("row", TABLE[name].tolist()) for name in ("date", "well")}, "row"
    ),
}


def level_of(observed, **options):
    shape = observed.shape[:1] if hasattr(observed, "columns") else observed.shape
    return run(lambda theta: np.full(shape, theta[0]), observed, [(-5, 9)], budget=20, **options)


def generalised(values, correlation, sigma):
    weights = np.linalg.solve(correlation, np.ones(len(correlation)))
    return np.mean(values @ weights) / weights.sum(), sigma / np.sqrt(weights.sum() * values.size / len(weights))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_well_is_a_series_in_any_layout(layout):
    result = level_of(LAYOUTS[layout], errors=errors.Autocorrelated(0.9, 0.3))
    assert_allclose([*result.theta, *result.stderr], generalised(WELLS, 0.9**LAGS, 0.3), rtol=1e-3)
    assert result.reliable and "4 series of 40 days" in str(result) == str(pickle.loads(pickle.dumps(result)))
    assert "correlated" in codes(level_of(LAYOUTS[layout]))


def test_columns_that_the_simulator_hands_back_are_labels_too():
    table = pd.DataFrame({"day": np.repeat(range(40), 4), "well": np.tile(range(4), 40), "level": LONG.to_numpy()})
    model = {"level": errors.Autocorrelated(0.9, 0.3)}
    model |= {name: errors.Normal(1) for name in ("day", "well")}
    result = run(lambda theta: table.assign(level=theta[0]), table, [(-5, 9)], errors=model)
    assert_allclose([*result.theta, *result.stderr], generalised(WELLS, 0.9**LAGS, 0.3), rtol=1e-3)


@pytest.mark.parametrize("observed", [WELLS, WELLS.T, LONG.droplevel("well"), WIDE.sample(frac=1, random_state=0)])
def test_persistent_errors_are_noticed_without_names(observed):
    assert "correlated" in codes(run(lambda theta: np.full(observed.shape, theta[0]), observed, [(-5, 9)]))


def test_each_well_has_a_panel_of_its_own():
    axes = level_of(LONG).plot().axes[:-2]
    assert [axis.get_title() for axis in axes] == list(LONG.index.unique("well"))
    assert all((line.get_xdata() == DAYS).all() for axis in axes for line in axis.lines if line.get_label() == "model")


KEPT = np.sort(np.random.default_rng(1).choice(40, 25, replace=False))
UNEVEN = DAYS[KEPT]


@pytest.mark.parametrize(
    "labels",
    [
        UNEVEN.tz_localize("Europe/London"),  # the clocks change among them
        UNEVEN.strftime("%Y%m%d").astype(int),
        UNEVEN.strftime("%Y%m%d").astype(float),
        UNEVEN.to_period("D"),
        pd.Index(UNEVEN.date),
        *map(UNEVEN.strftime, ["%Y%m%d", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M+01:00", "%d/%m/%Y", "%b %d, %Y"]),
    ],
)
@pytest.mark.slow
def test_dates_mean_the_same_in_any_spelling(labels):
    result = level_of(pd.Series(WELLS[0, KEPT], labels), errors=errors.Autocorrelated(0.9, 0.3))
    exact = generalised(WELLS[0, KEPT], 0.9 ** LAGS[np.ix_(KEPT, KEPT)], 0.3)
    assert_allclose([*result.theta, *result.stderr], exact, rtol=1e-3)
    assert result.reliable and "25 days" in str(result)


@pytest.mark.parametrize("frequency", ["7D", "MS", "ME"])
def test_an_empty_row_does_not_change_what_rho_means(frequency):
    seen = pd.Series(WELLS[0], pd.date_range("2021-01-01", periods=40, freq=frequency))
    padded = seen.reindex(seen.index.insert(1, seen.index[0] + pd.Timedelta("2D")))
    for observed in (seen, padded):
        result = level_of(observed, errors=errors.Autocorrelated(0.9, 0.3))
        assert_allclose(result.stderr, generalised(WELLS[0], 0.9**LAGS, 0.3)[1], rtol=1e-3)


def test_an_ambiguous_time_is_said_to_be_so():
    unnamed = pd.Series(LONG.to_numpy(), pd.MultiIndex.from_product([range(1, 41), range(1, 5)]))
    months = pd.Series(WELLS[0, :8], [f"01/{month:02}/2021" for month in range(1, 9)])
    for observed, words in ((unnamed, "taken for the time"), (months, "day or the month first")):
        with pytest.warns(UserWarning, match=words):
            assert "unmatched" in codes(level_of(observed, errors=errors.Autocorrelated(0.9, 0.3)))
        assert words in str(level_of(observed))
    with pytest.raises(ValueError, match="add their names to the index"):
        level_of(LONG.droplevel("well"), errors=errors.Autocorrelated())


SPOILT = np.where(np.arange(10) == 0, 99, OBSERVED)
TEN = pd.date_range("2024-03-27", periods=10, tz="Europe/London")


@pytest.mark.parametrize(
    ("observed", "simulate"),
    [
        ([np.ma.masked_equal(SPOILT, 99), np.ma.array(OBSERVED)], line),
        ({"y": (np.ma.masked_equal(SPOILT, 99), OBSERVED)}, line),
        ([np.ma.masked, *OBSERVED[1:]], line),
        ([Q(OBSERVED, "m"), Q(100 * OBSERVED, "cm")], lambda t: Q(line(t) / 1000, "km")),
        (Q(OBSERVED, "m"), lambda t: [Q(100 * value, "cm") for value in line(t)]),
        ([pd.Series(OBSERVED, TEN)[2:], pd.Series(OBSERVED, TEN)[::-1]], lambda t: pd.Series(line(t), TEN)),
        ([pd.Series(SPOILT).drop([0, 4]), pd.Series(OBSERVED).drop(7)], line),
        ([xr.DataArray(OBSERVED, {"t": range(10)})[::step] for step in (1, -1)], line),
        ([{"y": OBSERVED, "z": OBSERVED}, {"z": OBSERVED}], lambda t: {"y": line(t), "z": line(t)}),
        ([pl.DataFrame({"t": TEN.to_series(), "y": OBSERVED})[::step] for step in (1, -1)], line),
        (
            pd.Series(OBSERVED, TEN.astype("timestamp[us, tz=Europe/London][pyarrow]")),
            lambda t: pd.Series(line(t), TEN.tz_convert("Asia/Tokyo"))[::-1],
        ),
        (pd.Series(OBSERVED, TEN.astype(object)), lambda t: pd.Series(line(t), TEN)[::-1]),
        (pd.Series(OBSERVED, TEN).to_frame("y"), lambda t: pa.table({"t": TEN[::-1], "y": line(t)[::-1]})),
        (xr.DataArray(OBSERVED, {"columns": range(10)}), lambda t: xr.DataArray(line(t), {"columns": range(10)})[::-1]),
    ],
)
@pytest.mark.slow
def test_no_value_loses_its_mask_unit_zone_or_labels(observed, simulate):
    result = run(simulate, observed, budget=25)
    assert_allclose(result.theta, [2, 0.5], atol=1e-6)
    assert result.reliable and result.labelled() is not None


@pytest.mark.parametrize("sigma", [Q(0.3, "degC"), Q(0.54, "degF"), Q(np.full(10, 300), "mK"), [Q(0.3, "K")] * 10])
@pytest.mark.parametrize("unit", ["K", "degC"])
def test_the_size_of_an_error_is_a_difference(sigma, unit):
    result = run(lambda theta: Q(line(theta), unit), Q(OBSERVED, unit), errors=errors.Normal(sigma), budget=20)
    assert_allclose(result.errors.sigma, 0.3)


def test_every_argument_of_an_error_model_is_converted():
    def stated(model, observed=Q(OBSERVED, "m")):  # noqa: B008
        return rootcal.Study(observed, [(0, 1)], budget=20, errors=model)._ledger.plan.errors.models

    assert_allclose(stated(errors.LogNormal(Q(10, "percent")))[0].sigma, 0.1)
    assert_allclose(stated(errors.Censored(errors.Normal(), Q(220, "cm")))[0].below, 2.2)
    assert_allclose(stated(errors.Normal(covariance=Q(np.eye(10), "cm**2")))[0].covariance, 1e-4 * np.eye(10))
    both = stated(errors.Normal([Q(1, "cm"), Q(1, "min")]), {"a": Q(OBSERVED, "m"), "b": Q(OBSERVED, "s")})
    assert_allclose([model.sigma for model in both], [0.01, 60])


@pytest.mark.parametrize("labels", [TEN.to_series(), (TEN - TEN[0]).to_series()])
def test_polars_gets_its_labels_back(labels):
    observed = pl.DataFrame({"t": labels, "y": OBSERVED}).with_columns(pl.col("t").dt.cast_time_unit("us"))
    result = run(lambda theta: observed.with_columns(y=line(theta))[::-1], observed, budget=20)
    assert result.labelled()["t"].equals(observed["t"], check_dtypes=True)
    assert_allclose(result.labelled()["y"], OBSERVED)


def test_years_that_an_older_pandas_stored_are_still_years():
    years = pd.period_range("2001", periods=10, freq="Y")
    state = run(observed=pd.Series(OBSERVED, years), budget=20).__getstate__()
    state["series"][0]["labels"]["axes"][0]["levels"][0][-1] = "A-DEC"
    (old := rootcal.Result.__new__(rootcal.Result)).__setstate__(state)
    assert old.labelled().index.equals(years)
    assert run(observed=pd.Series(OBSERVED, years), reuse=old, budget=1).reused == 20


@pytest.mark.parametrize(
    ("observed", "output", "words"),
    [
        (pd.Series([*OBSERVED[:9], np.nan]).dropna(), pd.Series(OBSERVED), "keep them as NaN"),
        (OBSERVED, np.broadcast_to(0.0, 10**10), "10,000,000,000 values"),
        ({"y": OBSERVED}, {"y": range(10**10)}, "10,000,000,000 values"),
    ],
    ids=["dropped", "huge", "huge series"],
)
def test_an_output_that_cannot_fit_is_refused_at_the_first_run(observed, output, words):
    calls = []
    with pytest.raises(ValueError, match=words):
        run(lambda theta: calls.append(theta) or output, observed)
    assert len(calls) == 1


@pytest.mark.parametrize("kind", [list, pd.Series, lambda y: pd.DataFrame({"y": y}), lambda y: pl.DataFrame({"y": y})])
def test_the_cell_that_is_no_number_is_the_one_named(kind):
    with pytest.raises(ValueError, match="'<3' at position 2.*Censored"):
        run(observed=kind(["5.5", "4", "<3", "<3", "<3"]))


def test_a_table_whose_columns_are_dates_is_not_read_down_them_in_silence():
    def simulate(theta):
        return np.full((4, 40), theta[0])

    assert "correlated" in codes(run(simulate, WIDE.T, [(-5, 9)]))
    with pytest.raises(ValueError, match="transpose"):
        run(simulate, WIDE.T, [(-5, 9)], errors=errors.Autocorrelated())


def test_an_empty_column_of_notes_changes_nothing():
    dates = pd.date_range("2024-01-01", periods=10, name="date")
    table = pd.DataFrame({"level": OBSERVED + np.sin(range(10))}, dates).iloc[[0, 1, 2, 4, 7]]
    plain, noted = (
        run(lambda theta: pd.DataFrame({"level": line(theta)}, dates), each)
        for each in (table, table.assign(notes=np.nan))
    )
    assert_allclose([*noted.theta, *noted.stderr], [*plain.theta, *plain.stderr], rtol=1e-5)


def test_a_column_of_the_same_table_serves_as_sigma_or_weights():
    dates = pd.date_range("2024-01-01", periods=10)
    table = pd.DataFrame({"date": dates, "level": OBSERVED + np.sin(range(10)), "sd": np.linspace(1, 2, 10)})
    table = table.drop(3).sort_values("level")
    arguments = lambda theta: pd.DataFrame({"date": dates, "level": line(theta)}), table[["date", "level"]]
    expected = np.polyfit(table.index, table.level, 1, w=1 / table.sd)[::-1]
    for options in ({"errors": errors.Normal(table.sd)}, {"weights": 1 / table.sd}):
        assert_allclose(run(*arguments, **options).theta, expected, rtol=1e-4)


TWO_YEARS = pd.date_range("2021-01-01", periods=730)
DRIFT = 2 + 0.4 * np.linalg.cholesky(0.95 ** abs(np.subtract.outer(range(730), range(730)))) @ (
    np.random.default_rng(0).standard_normal(730)
)


def calendar(dates, **parts):
    return pd.MultiIndex.from_arrays([getattr(dates, part) for part in parts.values()], names=list(parts))


@pytest.mark.parametrize(
    "labels",
    [
        calendar(TWO_YEARS, Year="year", Mnth="month", Day="day"),
        calendar(TWO_YEARS[:150], Year="year", Mo="month", Day="day"),
        calendar(TWO_YEARS[:150], Mo="month", Day="day"),
        calendar(TWO_YEARS, YYYY="year", MM="month", DD="day"),
        calendar(TWO_YEARS, year="year", month="month", Dy="day"),
        calendar(pd.date_range("1990", periods=96, freq="MS"), Year="year", Mnth="month"),
        calendar(pd.date_range("2021", periods=240, freq="h"), date="date", Hr="hour"),
        calendar(pd.date_range("2021", periods=60, freq="2h"), date="date", clock="time"),
    ],
    ids=lambda labels: "-".join(labels.names),
)
def test_a_part_of_the_date_is_not_taken_for_a_series_in_silence(labels):
    with pytest.warns(UserWarning, match="pd.to_datetime"):
        result = level_of(pd.Series(DRIFT[: len(labels)], labels), errors=errors.Autocorrelated(0.95, 0.4))
    assert "unmatched" in codes(result)


def test_the_advice_on_parts_of_a_date_works():
    dates = pd.to_datetime({"year": TWO_YEARS.year, "month": TWO_YEARS.month, "day": TWO_YEARS.day})
    result = level_of(pd.Series(DRIFT, dates), errors=errors.Autocorrelated(0.95, 0.4))
    assert_allclose(result.stderr, 0.090, atol=5e-4)
    plots = pd.Series(WELLS.reshape(16, 10)[:12].ravel(), pd.MultiIndex.from_product([range(1, 13), range(10)]))
    assert "'plot_id'" in str(level_of(plots.rename_axis(["plot", "year"])))
    assert "12 series of 10 years." in str(level_of(plots.rename_axis(["plot_id", "year"])))
    assert "12 series of 10 days." in str(level_of(plots.rename_axis(["plot", "day"])))


CDC = pd.DataFrame({"year": [2025] * 34 + [2026] * 30, "week": [*range(20, 54), *range(1, 31)]})


@pytest.mark.parametrize(
    "labels",
    [
        pd.MultiIndex.from_frame(CDC.rename(columns=str.upper)),
        100 * CDC.year + CDC.week,
        CDC.year.astype(str) + "-W" + CDC.week.astype(str),
    ],
    ids=["columns", "digits", "text"],
)
def test_a_week_that_iso_lacks_is_named_with_a_line_that_settles_it(labels):
    with pytest.raises(ValueError, match="2025 has no week 53") as refusal:
        level_of(pd.Series(DRIFT[:64], labels), errors=errors.Autocorrelated(0.95, 0.4))
    dates = eval(re.search(r"pd.to_datetime.*'D'\)", str(refusal.value))[0], {"pd": pd, **CDC})
    assert dates.tolist() == pd.date_range("2025-05-11", periods=64, freq="7D").tolist()  # as the CDC's calendar has it


@pytest.mark.parametrize(
    ("step", "frequency", "start"),
    [
        ("D", "W", "2021-03-01"),
        ("D", "W", "2021-03-03"),
        ("D", "MS", "2021-03-01"),
        ("D", "7D", "2021-03-01"),
        ("h", "D", "2021-03-01"),
    ],
)
@pytest.mark.parametrize(
    "wrap",
    [pd.Series, pd.Series.to_frame, pd.Series.to_xarray, lambda each: pd.DataFrame({"a": each, "b": each}).stack()],
    ids=["series", "frame", "xarray", "long"],
)
@pytest.mark.filterwarnings("ignore:.*the observed dates have the frequency")
def test_totals_over_periods_are_not_matched_with_single_steps_in_silence(step, frequency, start, wrap):
    def fine(theta):
        return pd.Series(theta[0], pd.date_range(start, periods=84, freq=step, name="date"), name="cases")

    totals = fine([10]).resample(frequency).sum()
    try:
        result = run(lambda theta: wrap(fine(theta)), wrap(totals), [(0, 400)], budget=8)
        said = result.warnings[codes(result).index("unmatched")]
    except ValueError as error:
        said = str(error)
    assert f".resample({totals.index.freqstr!r}).sum()" in said
    result = run(lambda theta: wrap(fine(theta).resample(frequency).sum()), wrap(totals), [(0, 400)], budget=12)
    assert result.params["theta0"] == pytest.approx(10) and "unmatched" not in codes(result)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_finer_output_that_stops_early_is_a_failed_run():
    def daily(theta):
        return pd.Series(theta[0], DAYS)[: 20 if theta[0] > 8 else None]

    result = run(daily, daily([2])[::7], [(0, 10)], initial=[[9], [1]], budget=10)
    assert "incomplete" in result.history[0].reason and result.params["theta0"] == pytest.approx(2)


def test_readings_of_a_finer_output_are_matched_as_they_are():
    def daily(theta):
        return pd.Series(theta[0] * np.arange(1.0, 85), pd.date_range("2021-03-01", periods=84))

    for seen, model in (
        (daily([10]).iloc[[0, 7, 14, 28]], None),
        (daily([10]).resample("W").last(), errors.Cumulative(errors.Poisson())),
    ):
        result = run(daily, seen, [(1, 90)], errors=model, budget=25)
        assert result.params["theta0"] == pytest.approx(10, rel=1e-4) and "unmatched" not in codes(result)
        assert "not as a total" in str(result)


@pytest.mark.parametrize("model", [errors.Cumulative(errors.Poisson()), errors.Autocorrelated(0.5, 3)])
@pytest.mark.parametrize("saved", [slice(None, None, -1), np.random.default_rng(0).permutation(14)])
def test_old_row_numbers_are_not_times(saved, model):
    table = pd.DataFrame({"t": range(14), "total": np.random.default_rng(0).poisson(9, 14).cumsum()})
    again = table.iloc[saved].reset_index(drop=True).sort_values("t")
    clean, result = (
        run(lambda theta: theta[0] * np.arange(1, 15), each.total, [(1, 30)], errors=model, budget=15)
        for each in (table, again)
    )
    assert str(result) == str(clean) and result.labelled().index.equals(again.index)


def test_a_shuffled_table_keeps_its_times_and_an_index_that_the_values_contradict_is_doubted():
    shuffled, model = pd.Series(DRIFT[:200]).sample(frac=1, random_state=0), errors.Autocorrelated(0.95, 0.4)
    sorted_anew = pd.Series(DRIFT[:200], shuffled.index + 5)
    with pytest.warns(UserWarning, match=r"reset_index.*rename_axis"):
        assert "unmatched" in codes(level_of(sorted_anew, errors=model))
    exact = generalised(DRIFT[:200], 0.95 ** abs(np.subtract.outer(range(200), range(200))), 0.4)
    for observed in (shuffled, sorted_anew.reset_index(drop=True)):
        result = level_of(observed, errors=model)
        assert_allclose([*result.theta, *result.stderr], exact, rtol=1e-3)
        assert "unmatched" not in codes(result)


@pytest.mark.parametrize(
    ("name", "times", "first"),
    [
        ("time", np.arange(1, 21) / 20, 12),
        ("week", np.arange(1, 21), 12),
        ("week", np.r_[43:53, 1:11], 0),
        ("month", np.r_[10:13, 1:10], 0),
    ],
)
def test_times_are_sorted_unless_they_run_past_the_end_of_a_year(name, times, first):
    seen = pd.Series(WELLS[0, : len(times)], pd.Index(times, name=name))
    result = level_of(pd.concat([seen.iloc[first:], seen.iloc[:first]]), errors=errors.Autocorrelated(0.9, 0.3))
    exact = generalised(seen.to_numpy(), 0.9 ** LAGS[: len(times), : len(times)], 0.3)
    assert_allclose([*result.theta, *result.stderr], exact, rtol=1e-3)


@pytest.mark.parametrize(
    "index",
    [
        *(TEN.tz_convert(zone) for zone in (tz.gettz("Europe/London"), tz.tzutc(), tz.tzoffset("X", -9000), "+05:30")),
        TEN.as_unit("s"),
        pd.interval_range(0, 10),
        pd.CategoricalIndex(list("abcdefghij")),
    ],
    ids=lambda index: str(index.dtype),
)
def test_the_users_own_index_comes_back_on_a_band(index, tmp_path):
    result = run(observed=pd.Series(OBSERVED + np.sin(np.arange(10) ** 2), index), journal=tmp_path / "s.db", budget=30)
    for labelled, end in zip(result.labelled(result.band()), result.band(), strict=True):
        pd.testing.assert_series_equal(labelled, pd.Series(end, index))
    if isinstance(index, pd.DatetimeIndex):
        stored = rootcal.load(tmp_path / "s.db").labelled().index
        assert [day.isoformat() for day in stored] == [day.isoformat() for day in index]


def test_the_summary_has_as_many_digits_as_the_error_calls_for():
    seen = 1_700_008_123 + 17 * 10**0.5 * np.sin(np.arange(10) ** 2)
    bounds = {"peak": (1.7e9, 1.70001e9), "start": 1_700_000_060}
    result = run(lambda theta: np.full(10, theta["peak"]), seen, bounds, errors=errors.Normal(17 * 10**0.5))
    peak, start = (row.split() for row in str(result).splitlines()[1:3])
    assert_allclose([float(peak[i]) for i in (1, 3, 5)], [result.theta[0], *result.interval()[0]], rtol=0, atol=1)
    assert (peak[2], start[1]) == ("17", "1700000060")
