import gc
import os
import random

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pymc as pm
import pytest
from hypothesis import settings

from pymc_reweight.demo import eight_schools

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# NumPy seeds a generator from `randbits` when it is given no seed. So such tests repeat too.
ENTROPY = random.Random(0)
np.random.bit_generator.randbits = ENTROPY.getrandbits


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    """A test's random numbers do not depend on which tests ran before it."""
    ENTROPY.seed(0)
    np.random.seed(0)  # noqa: NPY002 (SciPy and emcee draw from it)


def pytest_collection_finish():
    """PyTensor makes so many objects that Python would spend a seventh of the time collecting."""
    gc.freeze()
    gc.set_threshold(200_000, 50)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def schools():
    """Eight schools under wide priors, fitted by PyMC's own NUTS, with every usual group."""
    model = eight_schools()
    with model:
        fit = pm.sample(
            chains=4,
            cores=1,
            target_accept=0.95,
            random_seed=0,
            progressbar=False,
            nuts_sampler="pymc",
        )
        pm.compute_log_likelihood(fit, progressbar=False)
        pm.sample_posterior_predictive(
            fit, extend_inferencedata=True, progressbar=False, random_seed=0
        )
        prior = pm.sample_prior_predictive(4000, random_seed=0)
    for name in ("prior", "prior_predictive"):
        fit[name] = prior[name]
    return model, fit
