"""A model whose likelihood counts the points at which it is evaluated."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op

from tests.helpers import posterior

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


def counted_model(rng):
    """With x ~ N(0, 2), the posterior is N(0.8, 0.8)."""
    likelihood = CountedLikelihood()
    with pm.Model() as model:
        pm.Potential("y", likelihood(pm.Normal("x", 0, 2)))
    return model, posterior(x=rng.normal(0.8, np.sqrt(0.8), 4000)), likelihood
