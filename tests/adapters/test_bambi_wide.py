"""A real Bambi fit of 60 predictors, audited, re-targeted and compared with its refit."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import pymc_reweight as pmr
from tests.helpers import assert_agrees_with_refit, group

NAMES = [f"x{i}" for i in range(60)]


def fitted(terms, data, priors):
    namespace = {"others": data[NAMES[2:]].to_numpy()}
    model = bmb.Model(f"y ~ {terms}", data, priors=priors, extra_namespace=namespace)
    options = {"chains": 4, "cores": 1, "tune": 400, "random_seed": 0, "progressbar": False}
    return model, model.fit(inference_method="nutpie", **options)


def refitted(data, priors):
    """The same regression with its other slopes in one term, which compiles far more quickly."""
    rest = "I(others)"
    draws = group(fitted(f"x0 + x1 + {rest}", data, priors)[1], "posterior")
    slopes = {name: draws[rest][..., k].reset_coords(drop=True) for k, name in enumerate(NAMES[2:])}
    return draws[["Intercept", "sigma", "x0", "x1"]].assign(slopes)


@pytest.mark.once
def test_sixty_predictors(rng):
    data = pd.DataFrame(rng.normal(1, 1, (300, 60)), columns=NAMES)
    data["y"] = rng.normal(data @ np.r_[2.0, rng.normal(0, 0.3, 59)])

    model, fit = fitted(" + ".join(NAMES), data, {"x0": bmb.Prior("Normal", mu=0, sigma=0.1)})
    options = {"model": model, "random_seed": 0, "progressbar": False}

    audit = pmr.audit_priors(fit, priors=["x0", "x1"], **options)
    assert audit.table["reliable"].all()
    assert audit.table.loc[("x0", "x0"), "diagnosis"] != "robust"
    assert (audit.table.loc["x1", "diagnosis"] == "robust").all()

    priors = {"x0": bmb.Prior("Normal", mu=0, sigma=5), "x1": bmb.Prior("Laplace", mu=0, b=0.02)}
    new = pmr.change_prior(fit, priors, **options)
    assert pmr.diagnose(new).method != "ratio"
    assert_agrees_with_refit(new, refitted(data, priors))
