"""Every transform that PyMC ships, in every way that it can be given to a prior."""

import numpy as np
import pymc as pm
from pymc.distributions import transforms as tr
from pymc.logprob import transforms as maps

SHAPE = (3,)
TRANSFORMS = {
    "log": tr.log,
    "log_exp_m1": tr.log_exp_m1,
    "logodds": tr.logodds,
    "circular": tr.circular,
    "interval": tr.Interval(0.25, 0.75),
    "above": tr.Interval(0.25, None),
    "below": tr.Interval(None, 0.75),
    "bounds_fn": tr.Interval(bounds_fn=lambda *_: (np.array([0.1, 0.2, 0.3]), 0.9)),
    "ordered": tr.ordered,
    "descending": tr.Ordered(ascending=False),
    "positive": tr.Ordered(positive=True),
    "positive descending": tr.Ordered(positive=True, ascending=False),
    "simplex": tr.simplex,
    "sum_to_1": tr.SumTo1(),
    "zero sum": tr.ZeroSumTransform([-1]),
    "packed": tr.CholeskyCovPacked(2),
    "log, ordered": tr.Chain([tr.log, tr.ordered]),
    "logodds, ordered": tr.Chain([tr.logodds, tr.ordered]),
    "below, ordered": tr.Chain([tr.Interval(None, 0.75), tr.ordered]),
    "ordered, log": tr.Chain([tr.ordered, tr.log]),
    "simplex, ordered": tr.Chain([tr.simplex, tr.ordered]),
    "arctanh": maps.ArctanhTransform(),
}
# Two members of each family, to change from one to the other.
PRIORS = {
    "normal": (pm.Normal, [{"mu": 0.5, "sigma": 1.5}, {"mu": 0.2, "sigma": 1.2}]),
    "unequal": (pm.Normal, [{"mu": np.array([0.0, 0.5, 1.0])}, {"mu": np.array([0.2, 0.4, 0.7])}]),
    "gamma": (pm.Gamma, [{"alpha": 2.0, "beta": 1.0}, {"alpha": 2.5, "beta": 1.4}]),
    "beta": (pm.Beta, [{"alpha": 2.0, "beta": 2.0}, {"alpha": 3.0, "beta": 2.5}]),
    "upper": (pm.TruncatedNormal, [{"mu": 0.5, "upper": 2.0}, {"mu": 0.3, "upper": 2.0}]),
    "von mises": (pm.VonMises, [{"mu": 0.0, "kappa": 1.0}, {"mu": 0.2, "kappa": 1.3}]),
    "dirichlet": (pm.Dirichlet, [{"a": np.array([2.0, 3.0, 2.0])}, {"a": np.full(3, 3.0)}]),
    "zero sum": (pm.ZeroSumNormal, [{"sigma": 1.0}, {"sigma": 0.8}]),
    "mvnormal": (
        pm.MvNormal,
        [{"mu": np.full(3, mu), "cov": np.eye(3) + 0.5} for mu in (0.5, 0.2)],
    ),
}
KEYWORDS = ["transform", "default_transform"]


def model_of(prior, transform, keyword, member=0):
    family, members = PRIORS[prior]
    with pm.Model() as model:
        family("x", **members[member], shape=SHAPE, **{keyword: TRANSFORMS[transform]})
    return model


def other_member(prior):
    family, members = PRIORS[prior]
    return family.dist(**members[1], shape=SHAPE)
