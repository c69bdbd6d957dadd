import itertools
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask.array as da
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from pytensor.compile.ops import wrap_py

import pymc_reweight as pmr
from tests.helpers import Regression, container, dataset, group, reloaded

CASE = Regression.simulate(np.random.default_rng(1), 2)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def rare(fn=lambda x: x.sum(axis=-1), **options):
    return pmr.rare_event(fn, 3, above=6, budget=2000, **options).value


def mean(fn=lambda x: x.sum(axis=-1), **options):
    return pmr.expectation(fn, 3, budget=2000, **options).value


def design(fn=lambda x: x.sum(axis=-1), **options):
    return pmr.fill_space(fn, [(0, 1)], 300, iterations=3, **options).inputs


def draws(**options):
    return group(pmr.sample_importance(500, model=CASE.model(), **options), "posterior")[
        "beta"
    ].values


def table(**options):
    grid = {sd: {"beta": pm.Normal.dist(3, sd)} for sd in (0.05, 2, 3)}
    fit = CASE.fit(np.random.default_rng(0))
    return pmr.sensitivity(fit, grid, model=CASE.model(), **options).select_dtypes(float).values


@pytest.mark.parametrize("run", [rare, mean, design, draws, table])
def test_results_do_not_depend_on_the_executor(client, run):
    expected, flags = run(random_seed=0), (pytensor.config.cxx, pytensor.config.mode)
    with ThreadPoolExecutor(3) as threads:
        for executor in (threads, client):
            np.testing.assert_array_equal(run(random_seed=0, executor=executor), expected)
    assert (pytensor.config.cxx, pytensor.config.mode) == flags


@pytest.fixture(params=["fork", "spawn", "forkserver", "dask"])
def pool(request):
    if request.param == "dask":
        yield request.getfixturevalue("client")
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context(request.param)) as pool:
            yield pool


@pytest.mark.once
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_user_s_own_classes_come_back_from_another_process(pool):
    class SolverError(ArithmeticError):
        def __init__(self, code, *, point):
            super().__init__(f"code {code}")
            self.point, self.lock, self.itself = point, threading.Lock(), self

    class Reading(float):
        pass

    def fn(x):
        if x[0] > 0.9:
            raise SolverError(7, point=x)
        return Reading(x.sum())

    def missing(x):
        raise FileNotFoundError(2, "No mesh", "mesh.dat")

    options, constructor = {"random_seed": 0, "vectorized": False}, SolverError.__init__
    for run in (rare, mean, partial(design, on_error="raise")):
        with pytest.raises(SolverError, match=r"(?s)^code 7\n.*in fn") as caught:
            run(fn, executor=pool, **options)
        assert caught.value.point[0] > 0.9
        assert isinstance(caught.value.checkpoint, pmr.Checkpoint)
    with pytest.raises(FileNotFoundError, match="No mesh: 'mesh.dat'"):
        mean(missing, executor=pool)
    with pytest.warns(UserWarning, match=r"first error was SolverError\('code 7'\)"):
        found = [design(fn, on_error="skip", executor=x, **options) for x in (pool, None)]
    np.testing.assert_array_equal(*found)
    assert rare(random_seed=0, executor=pool) == rare(random_seed=0)
    assert SolverError.__init__ is constructor


def test_a_killed_worker_changes_nothing(client, tmp_path):
    marker = str(tmp_path / "killed")

    def fn(x):
        if x.sum(axis=-1).max() > 7 and not os.path.exists(marker):
            os.mkdir(marker)
            os._exit(1)
        return x.sum(axis=-1)

    assert rare(fn, random_seed=0, executor=client) == rare(random_seed=0)
    assert os.path.exists(marker)


@pytest.mark.parametrize("run", [rare, mean, design])
@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_stopped_run_goes_on_from_its_checkpoint(run, vectorized, error, tmp_path):
    paid, limit = [], [700]

    def fn(x):
        if len(paid) >= limit[0]:
            raise error
        paid.extend(map(tuple, np.atleast_2d(x)))
        return x.sum(axis=-1)

    with pytest.raises(error) as caught:
        run(fn, vectorized=vectorized, random_seed=0)
    checkpoint = caught.value.checkpoint
    np.testing.assert_array_equal(checkpoint.inputs, paid)
    np.testing.assert_array_equal(checkpoint.outputs.ravel(), np.sum(paid, axis=1))
    checkpoint.save(tmp_path / "run.npz")
    limit[0] = np.inf
    found = run(fn, vectorized=vectorized, resume=pmr.Checkpoint.load(tmp_path / "run.npz"))
    np.testing.assert_array_equal(found, run(random_seed=0))
    assert len(paid) == len(set(paid))


def test_tasks_that_are_running_when_another_fails_are_kept():
    paid, calls, failed = [], itertools.count(), threading.Event()

    def fn(x):
        if (call := next(calls)) == 3:
            failed.set()
            raise RuntimeError
        if call < 3:
            failed.wait()
            time.sleep(0.1)
        paid.append(x)
        return x.sum()

    with ThreadPoolExecutor(4) as pool, pytest.raises(RuntimeError) as caught:
        mean(fn, vectorized=False, executor=pool, random_seed=0)
    assert len(caught.value.checkpoint) == len(paid) > 3


def test_a_checkpoint_of_another_call_is_refused():
    with pytest.raises(ValueError, match="returned NaN") as caught:
        rare(lambda x: np.where(x[:, 0] > 4, np.nan, x[:, 0] + 1), random_seed=0)
    with pytest.raises(ValueError, match="other arguments"):
        design(resume=caught.value.checkpoint)


def test_a_black_box_likelihood_is_not_paid_for_twice(rng):
    calls, limit = [0], [np.inf]

    @wrap_py([pt.dscalar], [pt.dscalar])
    def simulator(x):
        calls[0] += 1
        if calls[0] > limit[0]:
            raise KeyboardInterrupt
        return np.asarray(2 * x)

    with pm.Model() as model:
        pm.Normal("y", simulator(pm.Normal("x")), observed=1.0)
    pilot = dataset({"x": rng.normal(0.4, 0.45, 400)})
    expected = pmr.sample_importance(1000, model=model, pilot=pilot, random_seed=0)
    whole, calls[0], limit[0] = calls[0], 0, calls[0] - 400
    with pytest.raises(KeyboardInterrupt) as caught:
        pmr.sample_importance(1000, model=model, pilot=pilot, random_seed=0)
    calls[0], limit[0] = 0, np.inf
    found = pmr.sample_importance(1000, model=model, pilot=pilot, resume=caught.value.checkpoint)
    assert calls[0] == whole - len(caught.value.checkpoint) < 900
    assert group(found, "posterior").equals(group(expected, "posterior"))


def test_dask_backed_draws_stay_lazy(rng, tmp_path):
    mu, loads = rng.normal(size=4000), []
    eager = dataset({"mu": mu, "field": rng.normal(mu[:, None], size=(4000, 6))})

    def spy(block):
        loads.append(block.size)
        return block

    lazy = eager.chunk({"chain": 2, "draw": 100})
    lazy["field"].data = da.map_blocks(spy, lazy["field"].data, meta=np.empty((0, 0, 0)))
    with pm.Model():
        pm.Normal("field", pm.Normal("mu", 0, 1), shape=6)
        calls = [
            lambda fit: pmr.change_prior(fit, {"mu": pm.Normal.dist(0.2, 0.7)}, random_seed=0),
            lambda fit: pmr.reweight(fit, group(fit, "posterior")["mu"] / 2, random_seed=0),
        ]
        for call in calls:
            loads.clear()
            result, expected = (call(container(posterior=data)) for data in (lazy, eager))
            assert not loads
            assert all(
                group(result, name)["field"].chunks for name in ("posterior", "weighted_draws")
            )
            xr.testing.assert_equal(
                group(reloaded(result, tmp_path), "posterior"), group(expected, "posterior")
            )
            tmp_path = tmp_path / "next"
            tmp_path.mkdir()
