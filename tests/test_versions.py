"""A short pass over all that leans on other packages. `make test-versions` runs it on the oldest and the newest."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from conftest import OBSERVED, ROOT, line, noisy_line, run, story
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from scipy import stats

import rootcal

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_readme_example():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1], names)
    assert_allclose(names["result"].theta, [2.1, 0.6], rtol=0.2)
    assert names["forecast"].reliable and (names["forecast"].draws[:, 6] == 258).all()


def test_a_journal_resumes_loads_and_pickles(tmp_path):
    first = run(noisy_line, journal=tmp_path / "s.db")
    longer = run(noisy_line, budget=80, journal=tmp_path / "s.db")
    assert story(longer)[-1][:40] == story(first)[-1] and len(longer.history) == 80
    assert story(pickle.loads(pickle.dumps(rootcal.load(tmp_path / "s.db")))) == story(longer)


def test_labelled_data_with_a_prior():
    days = pd.date_range("2020-01-01", periods=10)
    result = run(
        lambda theta: pd.Series(line([theta["a"], theta["b"]]), days),
        pd.Series(OBSERVED, days),
        {"a": (0, 5), "b": (-1, 2)},
        errors=rootcal.errors.Normal(0.1),
        priors={"a": stats.norm(2, 1)},
    )
    assert_allclose(result.theta, [2, 0.5], atol=1e-3)


def test_workers_with_a_time_limit():
    assert story(run(noisy_line, workers=2, batch=2, timeout=60)) == story(run(noisy_line, batch=2))
    assert_allclose(run(workers=2, asynchronous=True).theta, [2, 0.5], atol=1e-4)


def test_a_dask_cluster():
    def simulate(theta, rng):
        return theta[0] + theta[1] * np.arange(10) + rng.standard_normal(10)

    with LocalCluster(2, threads_per_worker=1, dashboard_address=None) as cluster, Client(cluster) as client:
        assert story(run(simulate, executor=client, batch=2, timeout=60)) == story(run(simulate, batch=2))
