"""Forks give what this process would, and leave nothing behind."""

import os
import signal
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_reweight as pmr
from pymc_reweight.forks import Forks
from tests.helpers import posterior

pytestmark = pytest.mark.skipif(os.uname().sysname != "Linux", reason="Forks are for Linux.")


def children():
    with open(f"/proc/self/task/{os.getpid()}/children") as listed:
        return set(listed.read().split())


def gathered(function, items):
    found = {}
    with Forks(function, 2) as forks:
        forks.each(items, found.__setitem__)
    return [found[k] for k in range(len(items))]


def test_the_work_is_done_elsewhere_and_no_fork_is_left():
    before = children()
    assert os.getpid() not in gathered(lambda _: os.getpid(), range(5))
    assert children() == before


def test_a_fork_that_is_killed_costs_no_answer():
    caller = os.getpid()

    def square(k):
        if k == 2 and os.getpid() != caller:
            os.kill(os.getpid(), signal.SIGKILL)
        return k * k

    assert gathered(square, range(6)) == [0, 1, 4, 9, 16, 25]


def test_errors_and_warnings_reach_the_caller():
    class Own(Exception):
        pass

    def fail(k):
        raise Own(k)

    with pytest.raises(Own):
        gathered(fail, [1])
    with pytest.warns(RuntimeWarning, match="careful"):
        gathered(lambda _: warnings.warn("careful", RuntimeWarning, stacklevel=1), [1])


def test_a_seed_gives_one_answer_on_any_number_of_cores(rng, monkeypatch):
    group, scale = np.arange(6000) % 1000, 0.1
    with pm.Model() as model:
        mean = pm.Normal("b", 0, 1, shape=20)[group % 20]
        y = rng.normal(size=6000)
        pm.StudentT("y", 1e6, mu=mean * pm.Data("scale", np.full(6000, scale)), sigma=1, observed=y)
    variance = 1 / (1 + 300 * scale**2)
    centre = variance * scale * np.bincount(group % 20, y)
    fit = posterior(b=rng.normal(centre, variance**0.5, (2000, 20)))
    grid = {sd: {"b": pm.Normal.dist(0, sd)} for sd in (0.2, 0.9, 1.0, 1.1)}
    options, found = {"model": model, "random_seed": 0, "progressbar": False}, []
    for cores in "13":
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(3))
        monkeypatch.setenv("NUMBA_NUM_THREADS", cores)
        before = children()
        new = pmr.change_prior(fit, grid[0.2], method="bridge", min_ess=400, **options)
        found.append((pmr.summary(new), pmr.sensitivity(fit, grid, min_ess=400, **options)))
        assert children() == before
    for one, three in zip(*found):
        pd.testing.assert_frame_equal(one, three, check_exact=True)
