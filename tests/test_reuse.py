"""Starting from the runs of other studies and of tables."""

import pickle
import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from conftest import BOUNDS, METHODS, OBSERVED, ROOT, codes, line, noisy_line, run, story
from numpy.testing import assert_allclose
from seeds import usually

import rootcal

SEEN = OBSERVED + 0.2 * np.random.default_rng(0).standard_normal(10)
DAYS = pd.date_range("2025", periods=10)


@pytest.mark.slow
@usually
def test_reused_runs_cost_nothing_and_the_old_journal_is_untouched(tmp_path):
    old, calls, weights = run(observed=SEEN, journal=tmp_path / "old.db"), [], np.linspace(1, 5, 10)
    before = (tmp_path / "old.db").read_bytes()
    options = {"observed": SEEN, "weights": weights, "budget": 14, "journal": tmp_path / "new.db"}
    result = run(lambda t: calls.append(t) or line(t), reuse=[tmp_path / "old.db", old], **options)
    assert (result.runs, len(result.history), len(calls), result.reused) == (14, 14, 14, 40)
    assert_allclose(result.theta, np.polyfit(range(10), SEEN, 1, w=weights)[::-1], rtol=1e-5)
    assert result.reliable and (tmp_path / "old.db").read_bytes() == before
    (tmp_path / "old.db").unlink()
    assert story(rootcal.load(tmp_path / "new.db")) == story(result) == story(pickle.loads(pickle.dumps(result)))
    assert run(reuse=tmp_path / "old.db", **options | {"budget": 20}).runs == 20
    assert len(result.to_frame()) == 14 and result.plot().png() and result.explore().picture.value


@pytest.mark.parametrize(
    "simulate",
    [
        lambda t: pd.Series(line(t), DAYS)[::-1],
        lambda t: {"y": pd.Series(line(t), DAYS)},
        lambda t: pl.DataFrame({"day": DAYS.to_numpy(), "y": line(t)}),
    ],
)
@pytest.mark.slow
def test_new_data_are_found_in_the_longer_outputs(simulate, tmp_path):
    data = (
        pd.Series(SEEN, DAYS.rename("day"))
        if isinstance(simulate([0, 0]), pd.Series)
        else pd.DataFrame({"y": SEEN}, DAYS.rename("day"))
    )
    old = run(simulate, data[:6], noisy=False, journal=tmp_path / "old.db")
    for source in (old, tmp_path / "old.db"):
        result = run(simulate, data[2:], reuse=source, budget=12)
        assert result.reused == 40
        assert_allclose(result.theta, np.polyfit(range(2, 10), SEEN[2:], 1)[::-1], rtol=1e-5)


def test_a_series_that_was_not_observed_before_is_reused():
    def simulate(theta):
        return {"y": line(theta), "z": theta[1] * np.ones(3)}

    result = run(simulate, {"y": OBSERVED, "z": [0.5] * 3}, reuse=run(simulate, {"y": SEEN}, noisy=False), budget=5)
    assert result.reused == 40
    assert_allclose(result.theta, [2, 0.5], atol=1e-4)


def test_runs_that_do_not_apply_are_counted_and_explained():
    old = run(noisy=False)
    outside = sum(r.theta[0] > 3 for r in old.history)
    with pytest.warns(UserWarning, match=f"{outside} of the 40 .* outside the bounds of 'theta0'"):
        result = run(bounds=[(0, 3), (-1, 2)], reuse=old)
    assert result.reused == 40 - outside and codes(result) == ["reuse"] and result.reliable
    with pytest.warns(UserWarning, match="40 do not cover these data"):
        assert run(lambda t: np.r_[line(t), 0], np.r_[OBSERVED, 0], reuse=old).reused == 0
    with pytest.warns(UserWarning, match="other parameters"):
        run(lambda t: line(t[:2]), bounds=[*BOUNDS, (0, 1)], reuse=old)
    with pytest.warns(UserWarning, match="other inputs"):
        run(lambda t, x: line(t)[x], inputs=range(10), reuse=old, budget=60)


def test_parameters_are_matched_by_name():
    def simulate(theta):
        return line([theta["a"], theta["b"]])

    old = run(simulate, bounds={"a": (0, 5), "b": (-1, 2)}, noisy=False)
    result = run(simulate, bounds={"b": (-3, 3), "a": (0, 9)}, reuse=old, budget=0)
    assert result.runs == 0 and result.params == pytest.approx(old.params, rel=1e-14)


def test_runs_of_another_simulator_are_noticed():
    result = run(lambda t: 1.2 * line(t), reuse=run())
    assert "code-changed" in codes(result) and not result.reliable and not result.noisy
    with pytest.warns(UserWarning, match="other code"):
        assert not run(lambda t, rng: 1.2 * noisy_line(t, rng), reuse=run(noisy_line)).reliable


@pytest.mark.parametrize("form", [np.array, pd.DataFrame, pl.DataFrame, lambda rows: rows.tolist()])
def test_a_table_is_brought_in_even_if_it_was_rounded(form):
    design = np.random.default_rng(0).uniform([0, -1], [5, 2], (12, 2))
    outputs = np.array(list(map(line, design))).round(5)
    outputs[3] = np.nan
    with pytest.warns(UserWarning, match="1 of the 12"):
        result = run(observed=SEEN, reuse=(form(design), form(outputs)), budget=20)
    assert result.reused == 11 and not result.noisy and result.reliable
    assert_allclose(result.theta, np.polyfit(range(10), SEEN, 1)[::-1], rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
@usually
def test_a_noisy_study_draws_new_numbers(method):
    options = {"bounds": [(0, 5), 0.5], "method": method, "budget": 60}
    old = run(noisy_line, **options)
    result = run(noisy_line, reuse=old, **options)
    new = {r.seed for r in result.history if r.id not in result._ledger.retests}
    assert (result.runs, result.reused, len(new)) == (60, 60, 56) and not new & {r.seed for r in old.history}
    assert_allclose(result.theta, [2, 0.5], atol=0.4)


def test_whole_passes_over_rows_and_failures_are_reused():
    def simulate(theta, x):
        return None if theta[0] > 3 else line(theta)[x]

    old = run(simulate, OBSERVED[:3], inputs=range(3), noisy=False, budget=120)
    result = run(simulate, SEEN[:3], inputs=range(3), reuse=old, budget=30)
    assert old.failures and (result.reused, result.runs) == (120, 28)
    assert_allclose(result.theta, np.polyfit(range(3), SEEN[:3], 1)[::-1], rtol=1e-4)


def test_a_journal_of_the_first_release_can_be_reused(tmp_path):
    path = shutil.copy(next((ROOT / "tests/released").glob("dd0be4f/probing.db")), tmp_path)
    bounds = {"level": (0, 5), "slope": (0, 2), "shift": 0}
    result = run(lambda t: line([t["level"], t["slope"]]), bounds=bounds, reuse=path, budget=6)
    assert result.reused > 30
    assert_allclose(result.theta, [2, 0.5, 0], atol=1e-5)


GRID = pd.DataFrame(np.random.default_rng(0).uniform(*np.transpose(BOUNDS), (12, 2)), list("abcdefghijkl"), ["a", "b"])
OUTPUTS = pd.DataFrame(list(map(line, GRID.to_numpy())), GRID.index)


@pytest.mark.parametrize(
    "table",
    [
        (GRID, OUTPUTS[::-1]),
        (dict(GRID), OUTPUTS[::-1]),
        ({"a": GRID.a, "b": GRID.b[::-1]}, OUTPUTS),
        (GRID, xr.DataArray(OUTPUTS[::-1])),
        (GRID.reset_index(names="run"), OUTPUTS[::-1].reset_index(names="run")),
        tuple(pl.from_pandas(each.rename(columns=str).reset_index(names="run")) for each in (GRID, OUTPUTS[::-1])),
    ],
)
def test_the_rows_of_a_reused_table_are_paired_by_their_labels(table):
    result = run(lambda t: line([t["a"], t["b"]]), bounds=dict(zip("ab", BOUNDS)), reuse=table, budget=12)
    assert result.reliable and result.reused == 12
    assert_allclose(result.theta, [2, 0.5])


@pytest.mark.parametrize("options", [{}, {"errors": rootcal.errors.Normal()}], ids=["plain", "with errors"])
def test_what_was_confirmed_stays_so_for_the_same_problem(options, tmp_path):
    old = run(observed=SEEN, budget=200, early_stop=True, **options)
    again = run(observed=SEEN, budget=0, reuse=old, seed=1, journal=tmp_path / "new.db", **options)
    assert old.runs < 200 and old.status == again.status == rootcal.load(tmp_path / "new.db").status
    assert_allclose([again.theta, again.stderr], [old.theta, old.stderr], rtol=1e-9)
    assert "descents" not in run(observed=SEEN + 1, budget=0, reuse=old, **options).status
