"""The resampling functions give the same numbers on every joblib backend."""

from typing import ClassVar

import joblib
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sknccs import (
    IPWCoxRegressor,
    NCCSampler,
    TimeSpecificGLM,
    compare_designs,
    incremental_value,
    perturb,
)
from sknccs.metrics import make_auc_scorer


class Counted:
    """Rides on a table, and counts how often that is pickled in this process."""

    sent: ClassVar[list] = []

    def __reduce__(self):
        self.sent.append(1)
        return int, ()

    def __deepcopy__(self, memo):
        return self


def run_perturb(cohort, study, n, n_jobs):
    statistics = {"coef": "coefficients", "auc": make_auc_scorer(1)}
    return perturb(
        IPWCoxRegressor(), *study, statistics, n_resamples=n, n_jobs=n_jobs, random_state=0
    ).replicates


def run_incremental_value(cohort, study, n, n_jobs):
    # The Cox model is updated from its influence values; the other is refitted, and needs `X`.
    models = ["z"], TimeSpecificGLM(1)
    return incremental_value(
        *models, *study, time=1, cv=2, n_resamples=n, n_jobs=n_jobs, random_state=0
    ).to_frame()


def run_compare_designs(cohort, study, n, n_jobs):
    return compare_designs(
        [NCCSampler()], IPWCoxRegressor(), *cohort, n_draws=n, n_jobs=n_jobs, random_state=0
    ).to_frame()


RUNS = [run_perturb, run_incremental_value, run_compare_designs]


@pytest.mark.parametrize("run", RUNS)
def test_threads(cohort, study, run):
    with joblib.parallel_config("threading"):
        threaded = run(cohort, study, 4, 2)
    assert_frame_equal(threaded, run(cohort, study, 4, None), check_exact=True)


def test_processes(cohort, study):
    assert_frame_equal(
        run_perturb(cohort, study, 9, 2), run_perturb(cohort, study, 9, 1), rtol=1e-10
    )


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("run", RUNS)
def test_dask(cohort, study, run, cluster):
    def tagged(X, y):
        X = pd.DataFrame(X.to_numpy(), X.index, X.columns)
        X.attrs["counter"] = Counted()
        return X, y

    cohort, study, sent = tagged(*cohort), tagged(*study), {}
    for n in (8, 24):
        Counted.sent.clear()
        with joblib.parallel_config("dask"):
            found = run(cohort, study, n, None)
        sent[n] = len(Counted.sent)
    assert_frame_equal(found, run(cohort, study, 24, None), rtol=1e-10)
    assert 0 < sent[24] == sent[8]
