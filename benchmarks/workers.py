"""`change_prior` on one worker and on two, with a likelihood that takes 10 ms.

python -m benchmarks.workers
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

import pymc_reweight as pmr
from tests.helpers import posterior

from .common import show, timed

SECONDS = 0.01


class Simulator(Op):
    """The log density of one datum of 1, after keeping a core busy."""

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        end = time.thread_time() + SECONDS
        while time.thread_time() < end:
            pass
        outputs[0][0] = np.asarray(-((inputs[0] - 1) ** 2) / 2)


def import_pymc(_):
    """A worker's first import takes seconds, once for the life of its pool."""
    time.sleep(1)
    return pm.__version__, pmr.change_prior.__name__


def seconds_with(workers):
    with pm.Model() as model:
        pm.Potential("y", Simulator()(pm.Normal("x", 0, 2)))
    fit = posterior(x=np.random.default_rng(0).normal(0.8, np.sqrt(0.8), 4000))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(import_pymc, range(workers)))
        options = {"model": model, "executor": pool, "random_seed": 0, "progressbar": False}
        return timed(pmr.change_prior, fit, {"x": pm.Normal.dist(5, 0.5)}, **options)[1]


if __name__ == "__main__":
    one, two = map(seconds_with, (1, 2))
    show("Seconds", [{"one worker": one, "two workers": two, "speed-up": one / two}])
