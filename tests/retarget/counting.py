"""A model whose likelihood counts the points at which it is evaluated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.sampling.target import posterior_density
from tests.helpers import container, dataset, group

# A traced graph runs once on an example, and is compared with PyTensor at a few rows.
CHECKED_ROWS = 20


class CountedLikelihood(Op):
    """The log density of one datum of 1, with unit noise."""

    calls = 0

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = np.asarray(-((inputs[0] - 1) ** 2) / 2)


def counted_model(rng, is_sampled=False):
    """With x ~ N(0, 2), the posterior is N(0.8, 0.8). A sampled fit has its log density."""
    likelihood = CountedLikelihood()
    with pm.Model() as model:
        pm.Potential("y", likelihood(pm.Normal("x", 0, 2)))
    x = rng.normal(0.8, np.sqrt(0.8), 4000)
    stats = dataset({"lp": -((x - 0.8) ** 2) / 1.6, "diverging": np.zeros(4000, bool)})
    groups = {"sample_stats": stats} if is_sampled else {}
    return model, container(posterior=dataset({"x": x}), **groups), likelihood


def as_sampled(fit, model):
    """With the log density that a sampler would store, so that no test of the draws is counted."""
    draws, density = group(fit, "posterior"), posterior_density(ModelGraph(model))
    values = {name: x.values.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
    lp = density(density.coordinates.unconstrained(values))[:, 0]
    stats = dataset({"lp": lp, "diverging": np.zeros(len(lp), bool)})
    return container(posterior=draws, sample_stats=stats.assign_attrs(inference_library="pymc"))
