import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_reweight as pmr
from tests.helpers import Regression, Z

PRIORS = {"beta": pm.Normal.dist(0, 0.05)}
CALLS = [
    lambda fit, model: pmr.change_prior(fit, PRIORS, model=model),
    lambda fit, model: pmr.with_priors(model, PRIORS),
    lambda fit, model: pmr.sensitivity(fit, {"narrow": PRIORS}, model=model),
    lambda fit, model: pmr.power_scale(fit, 2, model=model),
    lambda fit, model: pmr.log_evidence(fit, model=model),
    lambda fit, model: pmr.sample_importance(model=model),
    lambda fit, model: pmr.rare_event(lambda x: x, model, above=1, budget=1000),
    lambda fit, model: pmr.fill_space(model, None, 100),
]


@pytest.mark.parametrize("call", CALLS)
def test_an_object_that_holds_a_model_is_told_what_to_pass(rng, call):
    case = Regression.simulate(rng, 2)
    with pytest.raises(TypeError, match=r"Pass its attribute `\.engine\.model`"):
        call(case.fit(rng), SimpleNamespace(engine=SimpleNamespace(model=case.model())))


def restore(model, idata):
    """Run the line that the error shows."""
    with pytest.raises(ValueError, match="To restore the fitted data") as raised:
        pmr.log_evidence(idata, model=model)
    exec(re.search(r"pm\.set_data\(\{.*", str(raised.value))[0], {"pm": pm}, locals())


def test_the_error_shows_how_to_restore_the_data(rng):
    case = Regression.simulate(rng, 2)
    model, fit = case.model(), case.fit(rng)
    pm.set_data({"x": case.x[:5]}, model=model)
    restore(model, fit)
    evidence = pmr.log_evidence(fit, model=model, random_seed=0)
    assert abs(evidence.value - case.log_evidence()) < Z * evidence.mcse


def test_causalpy(rng):
    causalpy = pytest.importorskip("causalpy")
    data = pd.DataFrame({"t": np.arange(30.0) / 10, "y": rng.normal(size=30)})
    sampler = {"chains": 2, "cores": 1, "draws": 300, "tune": 300, "progressbar": False}
    experiment = causalpy.InterruptedTimeSeries(
        data,
        20,
        formula="y ~ 1 + t",
        model=causalpy.pymc_models.LinearRegression({**sampler, "random_seed": 0}),
    )
    with pytest.raises(TypeError, match=r"Pass its attribute `\.model`"):
        pmr.change_prior(experiment.idata, PRIORS, model=experiment)
    restore(experiment.model, experiment.idata)
    new = pmr.change_prior(experiment.idata, PRIORS, model=experiment.model, random_seed=0)
    # The prior is far tighter than the data, so the posterior is nearly the prior.
    assert pmr.summary(new, var_names="beta")["sd"].between(0.04, 0.055).all()
