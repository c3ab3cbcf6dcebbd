"""What real simulators do: fail, return odd things, and need files."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import BOUNDS, METHODS, OBSERVED, line, noisy_line, run
from numpy.testing import assert_allclose
from seeds import usually

import rootcal

FAULTS = {
    "raises": (lambda: 1 / 0, "ZeroDivisionError"),
    "exits": (lambda: sys.exit(3), "SystemExit"),
    "nan": (lambda: np.full(10, np.nan), "NaN"),
    "one nan": (lambda: np.r_[np.ones(9), np.nan], "NaN at position 9"),
    "inf": (lambda: np.inf, "infinite"),
    "none": (lambda: None, "None"),
    "[nan]": (lambda: [np.nan], "NaN"),
    "empty": (lambda: [], "empty"),
    "masked": (lambda: np.ma.masked_all(10), "NaN"),
    "cut short": (lambda: np.ones(4), "shape (4,)"),
    "text": (lambda: "diverged", "text"),
    "complex": (lambda: np.full(10, 1j), "complex"),
}


@pytest.mark.parametrize("fault", FAULTS)
@usually
def test_a_failed_run_is_recorded_and_the_search_goes_on(fault):
    make, reason = FAULTS[fault]
    result = run(lambda t: make() if t[0] > 4 else line(t), initial=[[1, 1], [4.5, 0]])
    failed = [r for r in result.history if r.reason]
    assert_allclose(result.theta, [2, 0.5], atol=1e-6)
    assert result.runs == 40 and 1 <= result.failures == len(failed) <= 6
    assert all(reason in r.reason and r.theta[0] > 4 for r in failed)
    assert "runs failed" in str(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
@usually
def test_the_search_keeps_away_from_failures(method, noisy):
    def simulate(t, rng):
        return None if t[0] > 3 else t[0] + noisy * 0.2 * rng.standard_normal(3)

    results = [
        run(simulate, [2.7] * 3, [(0, 5)], method=method, noisy=noisy, budget=120 if noisy else 25, seed=s)
        for s in range(3)
    ]
    assert all(r.failures < r.runs / 4 for r in results)  # blind sampling would lose 40%
    assert_allclose([r.theta[0] for r in results], 2.7, atol=0.2)


@pytest.mark.slow
@usually
def test_accidental_failures_do_not_hide_the_optimum():
    for seed in range(5):
        result = run(lambda t, rng: None if rng.random() < 0.3 else line(t), noisy=False, seed=seed)
        assert_allclose(result.theta, [2, 0.5], atol=1e-4)


@usually
def test_an_optimum_inside_the_failures_is_approached_and_reported():
    result = run(lambda t: None if t[0] > 1.5 else line(t), budget=80)
    assert 1.3 < result.theta[0] <= 1.5 and "beside points that failed" in str(result)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noisy", [None, True])
@pytest.mark.parametrize(("error", "most"), [(NameError, 4), (ValueError, 10)])
def test_a_simulator_that_never_works_stops_early_with_its_traceback(method, noisy, error, most):
    calls = []

    def broken(theta):
        calls.append(theta)
        raise error("a typo")

    with pytest.raises(rootcal.SimulatorError, match="(?s)in broken.*a typo"):
        run(broken, method=method, noisy=noisy, budget=500)
    assert len(calls) <= most


def test_a_wrong_shape_stops_at_the_first_run():
    calls = []
    with pytest.raises(ValueError, match=r"\(11,\).*\(10,\)"):
        run(lambda t: calls.append(t) or np.ones(11))
    assert len(calls) == 1


@pytest.mark.filterwarnings("ignore:run . has failed")
@pytest.mark.parametrize("length", [6, 1])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.slow
@usually
def test_an_output_that_stops_early_is_a_failed_run_whenever_it_comes(length, noisy, tmp_path):
    def solver(t, rng):
        return (line(t) + noisy * 0.01 * rng.standard_normal(10))[: length if t[0] > 2.5 else 10]

    for seed in range(6):
        result = run(solver, noisy=noisy, budget=60, seed=seed, journal=None if seed else tmp_path / "s.db")
        assert_allclose(result.theta, [2, 0.5], atol=0.02)
        assert all(bool(r.reason) == (r.theta[0] > 2.5) for r in result.history)


def test_an_output_that_is_always_short_is_a_mistake():
    with pytest.warns(UserWarning, match="run 0 has failed"), pytest.raises(ValueError, match=r"\(9,\).*\(10,\)"):
        run(lambda t: line(t)[:9])


def test_the_current_folder_is_restored():
    home = Path.cwd()
    assert run(lambda t, workdir: os.chdir(workdir) or line(t), budget=8).failures == 0 and Path.cwd() == home


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("simulate", [line, noisy_line])
@pytest.mark.parametrize("batch", [None, 5])
@pytest.mark.slow
def test_the_budget_is_counted_exactly(method, simulate, batch):
    result = run(simulate, budget=37, method=method, batch=batch)
    assert [r.id for r in result.history] == list(range(37)) and result.stopped == "the budget is spent"


def test_the_progress_bar_shows_in_a_terminal_unless_it_is_off(capsys):
    run(progress=True)
    assert "/40" in capsys.readouterr().err
    run(progress=False)
    assert capsys.readouterr() == ("", "")


def test_the_last_run_counts():
    calls = []
    result = run(
        lambda t: calls.append(t.copy()) or (OBSERVED if len(calls) == 37 else line(t) ** 2 + 9), budget=37, noisy=False
    )
    assert len(calls) == 37 and result.rmse == 0 and (result.theta == calls[-1]).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("level", [0.0, 3.0])
@pytest.mark.slow
def test_a_constant_simulator_divides_by_nothing(method, noisy, level):
    with np.errstate(divide="raise", invalid="raise"):
        result = run(lambda t: np.zeros(10), np.full(10, level), method=method, noisy=noisy, initial=[[1, 1], [1, 1]])
    assert result.rmse == pytest.approx(level, abs=1e-9) and result.warnings


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-5])
@pytest.mark.slow
@usually
def test_a_noisy_simulator_with_next_to_no_noise(noise):
    for seed in range(4):
        result = run(lambda t, rng: line(t) + noise * rng.standard_normal(10), budget=60, seed=seed)
        assert_allclose(result.theta, [2, 0.5], atol=1e-4)
        assert [text for text in result.warnings if "repeated runs were identical" not in text] == []
        assert noise or result.warnings


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.slow
@usually
def test_residuals_that_span_many_orders_of_magnitude(noise):
    def growth(t, rng):
        return t[0] * np.exp(t[1] * np.arange(10)) * (1 + noise * rng.standard_normal(10))

    observed = 10 * np.exp(0.4 * np.arange(10))
    for seed in range(4):
        result = run(growth, observed, [(1, 50), (-1, 4)], noisy=noise > 0, budget=180 if noise else 30, seed=seed)
        assert_allclose(result.theta[1], 0.4, atol=0.07 if noise else 1e-6)


def test_noise_is_detected_within_the_budget():
    rng = np.random.default_rng(0)
    assert run(lambda t: noisy_line(t, rng)).noisy
    quiet = run()
    assert not quiet.noisy and len({r.theta.tobytes() for r in quiet.history}) == quiet.runs - 1


def test_a_simulator_may_reuse_its_buffer_and_change_theta():
    buffer = np.empty(10)

    def careless(theta):
        buffer[:] = line(theta)
        theta[:] = 0
        return buffer

    assert_allclose(run(careless).theta, [2, 0.5], atol=1e-6)


@pytest.mark.parametrize("method", ["vector", "root"])
@usually
def test_a_simulator_that_blows_up_in_one_corner(method):
    result = run(lambda t: 1e300 if t[0] > 0.8 else t[0], 0.3, [(0, 1)], method=method, initial=[0.1, 0.9])
    assert abs(result.theta[0] - 0.3) < (1e-6 if method == "vector" else 0.1)


@pytest.mark.parametrize("method", ["vector", "root"])
@pytest.mark.slow
@usually
def test_the_answer_is_not_a_lucky_draw(method):
    results = [
        run(lambda t, rng: t[0] + rng.standard_normal(), 0.6, [(0, 2)], budget=200, method=method, seed=s)
        for s in range(8)
    ]
    lucky = [min(r.history, key=lambda run: abs(run.output - 0.6)).theta[0] for r in results]
    assert np.mean([abs(r.theta[0] - 0.6) for r in results]) < min(0.17, np.mean(abs(np.subtract(lucky, 0.6))))


def test_runs_share_random_numbers_only_when_asked():
    def draws(method):
        result = run(lambda t, rng, seed: [rng.random(), seed], [0.5, 0], method=method, weights=[1, 0], budget=60)
        assert all(0 <= r.seed == r.output[1] < 2**31 for r in result.history)
        return {r.output[0] for r in result.history}, {r.seed for r in result.history}

    assert [len(found) for found in draws("root")] == [60, 60]
    assert [len(found) for found in draws(rootcal.RootFinding(common_random_numbers=True))] == [10, 10]


@pytest.mark.slow
def test_each_run_has_its_own_folder_and_a_failed_one_is_kept(tmp_path):
    def program(theta, workdir):
        assert not list(workdir.iterdir())
        (workdir / "input.txt").write_text(repr(theta.tolist()))
        return None if theta[0] > 4 else line(theta)

    result = run(program, initial=[[1, 1], [4.5, 0]], journal=tmp_path / "s.db", workers=2, batch=4, budget=16)
    failed = [r for r in result.history if r.reason]
    folders = [Path(r.reason.split("kept in ")[1]) for r in failed]
    assert failed and sorted(folders) == sorted((tmp_path / "s.db.runs").iterdir())
    assert [(f / "input.txt").read_text() for f in folders] == [repr(r.theta.tolist()) for r in failed]


@pytest.mark.parametrize("method", ["vector", rootcal.RootFinding(metamodel="kriging")])
@pytest.mark.parametrize("batch", [None, 4])
@pytest.mark.slow
def test_kriging_runs_every_row_at_each_point(method, batch):
    x = np.arange(1.0, 7.0)
    result = run(lambda t, x: t[0] * x, 2 * x, [(0, 5)], inputs=x, method=method, budget=64, noisy=False, batch=batch)
    assert [r.row for r in result.history] == list(range(6)) * 10
    assert_allclose(result.theta, 2, atol=1e-3)


@pytest.mark.parametrize(("bounds", "method"), [([(0, 5), 0.5], "root"), (BOUNDS, "minimize")])
@pytest.mark.slow
@usually
def test_the_papers_methods_resample_rows_in_strata(bounds, method):
    x = np.linspace(0, 9, 1000)
    y = np.where(np.arange(1000) % 7, 2 + 0.5 * x, np.nan)
    result = run(lambda t, x: t[0] + t[1] * x, y, bounds, inputs=x, budget=250, method=method)
    assert all(r.row % 7 for r in result.history)
    assert np.sqrt(np.nanmean((result.theta[0] + result.theta[1] * x - y) ** 2)) < 0.5
    last = np.sort([r.row for r in result.history[-10:]])
    assert (abs(last - np.arange(50, 1000, 100)) <= 52).all()


@usually
def test_a_search_that_saw_little_of_the_box_does_not_blame_the_bounds():
    result = run(
        lambda t: 1 + t[0] + t[1] - 9 * np.exp(-400 * ((t - 0.7) ** 2).sum()), 0, [(0, 1)] * 2, method="root", budget=6
    )
    assert "cover little of the box" in result.warnings[0] and "bound" not in "".join(result.warnings)


@usually
def test_a_small_region_that_works_is_found_but_a_mistake_is_not_pursued():
    def solver(theta):
        if theta[0] > 0.5 or theta[1] < 1.4:
            raise RuntimeError("the solver gave up")
        return line(theta)

    with pytest.warns(UserWarning, match="first 8 points have all failed"):
        result = run(solver, line([0.3, 1.7]), budget=300)
    assert_allclose(result.theta, [0.3, 1.7], atol=1e-6)
    with pytest.raises(rootcal.SimulatorError, match=r"\b[89] runs have failed"):
        run(lambda theta: {}[theta[0]], budget=200, noisy=False)
