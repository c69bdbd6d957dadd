"""Every distribution of PyMC, with parameters that depend on other variables."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_reweight.backends.flags import without_compiler
from tests.backends.differential import compare

RING = np.array([[0, 1, 0, 1], [1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 1, 0]])
COV = np.array([[1.0, 0.3, 0.0], [0.3, 2.0, -0.5], [0.0, -0.5, 1.5]])
THREE = np.array([0.5, 1.0, 2.0])


def _shares(p):
    return pt.stack([p.unit / 2, p.unit / 2, 1 - p.unit])


def _start():
    return pm.Normal.dist(0.0, 1.0)


# For each, its keyword arguments from a real `loc`, a positive `pos` and a `unit` in (0, 1).
UNIVARIATE = {
    "AsymmetricLaplace": lambda p: dict(kappa=p.pos, mu=p.loc, b=2.0),
    "Bernoulli": lambda p: dict(logit_p=p.loc * p.pos),
    "Beta": lambda p: dict(alpha=p.pos, beta=2.0),
    "BetaBinomial": lambda p: dict(n=7, alpha=p.pos, beta=2.0),
    "Binomial": lambda p: dict(n=7, p=p.unit),
    "Categorical": lambda p: dict(logit_p=p.loc * THREE),
    "Cauchy": lambda p: dict(alpha=p.loc, beta=p.pos),
    "Censored": lambda p: dict(dist=pm.Normal.dist(p.loc, p.pos), lower=-0.5, upper=0.5),
    "ChiSquared": lambda p: dict(nu=p.pos),
    "CustomDist": lambda p: dict(dist=lambda size: pt.exp(pm.Normal.dist(size=size))),
    "DiracDelta": lambda p: dict(c=1),
    "DiscreteUniform": lambda p: dict(lower=0, upper=5),
    "DiscreteWeibull": lambda p: dict(q=p.unit, beta=1.5),
    "ExGaussian": lambda p: dict(mu=p.loc, sigma=p.pos, nu=2.0),
    "Exponential": lambda p: dict(lam=p.pos),
    "Flat": lambda p: {},
    "Gamma": lambda p: dict(alpha=p.pos, beta=2.0),
    "Geometric": lambda p: dict(p=p.unit),
    "Gumbel": lambda p: dict(mu=p.loc, beta=p.pos),
    "HalfCauchy": lambda p: dict(beta=p.pos),
    "HalfFlat": lambda p: {},
    "HalfNormal": lambda p: dict(sigma=p.pos),
    "HalfStudentT": lambda p: dict(nu=3 + p.pos, sigma=p.pos),
    "HurdleGamma": lambda p: dict(psi=p.unit, alpha=p.pos, beta=2.0),
    "HurdleLogNormal": lambda p: dict(psi=p.unit, mu=p.loc, sigma=p.pos),
    "HurdleNegativeBinomial": lambda p: dict(psi=p.unit, mu=p.pos, alpha=2.0),
    "HurdlePoisson": lambda p: dict(psi=p.unit, mu=p.pos),
    "HyperGeometric": lambda p: dict(N=12, k=5, n=4),
    "Interpolated": lambda p: dict(x_points=THREE, pdf_points=THREE[::-1]),
    "InverseGamma": lambda p: dict(alpha=p.pos, beta=2.0),
    "Kumaraswamy": lambda p: dict(a=p.pos, b=2.0),
    "Laplace": lambda p: dict(mu=p.loc, b=p.pos),
    "LogNormal": lambda p: dict(mu=p.loc, sigma=p.pos),
    "Logistic": lambda p: dict(mu=p.loc, s=p.pos),
    "LogitNormal": lambda p: dict(mu=p.loc, sigma=p.pos),
    "Mixture": lambda p: dict(
        w=pt.stack([p.unit, 1 - p.unit]),
        comp_dists=[pm.Normal.dist(p.loc, p.pos), pm.Laplace.dist(1.0, 0.1)],
    ),
    "Moyal": lambda p: dict(mu=p.loc, sigma=p.pos),
    "NegativeBinomial": lambda p: dict(mu=p.pos, alpha=1 + p.unit),
    "Normal": lambda p: dict(mu=p.loc, sigma=p.pos),
    "NormalMixture": lambda p: dict(w=_shares(p), mu=p.loc * THREE, sigma=p.pos),
    "OrderedLogistic": lambda p: dict(eta=p.loc, cutpoints=p.pos * THREE),
    "OrderedProbit": lambda p: dict(eta=p.loc, cutpoints=p.pos * THREE),
    "Pareto": lambda p: dict(alpha=p.pos, m=0.5),
    "Poisson": lambda p: dict(mu=p.pos),
    "Rice": lambda p: dict(nu=p.pos, sigma=2.0),
    "SkewNormal": lambda p: dict(mu=p.loc, sigma=p.pos, alpha=2.0),
    "SkewStudentT": lambda p: dict(a=p.pos, b=2.0, mu=p.loc, sigma=1.0),
    "StudentT": lambda p: dict(nu=p.pos, mu=p.loc, sigma=p.pos),
    "Triangular": lambda p: dict(lower=-2 - p.pos, c=0.0, upper=2 + p.pos),
    "Truncated": lambda p: dict(dist=pm.Logistic.dist(p.loc, p.pos), lower=-1.0, upper=2.0),
    "TruncatedNormal": lambda p: dict(mu=p.loc, sigma=p.pos, lower=-1.0),
    "Uniform": lambda p: dict(lower=-2 - p.pos, upper=2 + p.pos),
    "VonMises": lambda p: dict(mu=p.loc, kappa=p.pos),
    "Wald": lambda p: dict(mu=p.pos, lam=2.0),
    "Weibull": lambda p: dict(alpha=p.pos, beta=2.0),
    "ZeroInflatedBinomial": lambda p: dict(psi=p.unit, n=7, p=p.unit),
    "ZeroInflatedNegativeBinomial": lambda p: dict(psi=p.unit, mu=p.pos, alpha=2.0),
    "ZeroInflatedPoisson": lambda p: dict(psi=p.unit, mu=p.pos),
}
# And the shape of one value.
MULTIVARIATE = {
    "AR": (lambda p: dict(rho=[0.5, 0.2], sigma=p.pos, init_dist=_start()), (5,)),
    "CAR": (lambda p: dict(mu=np.zeros(4), W=RING, alpha=p.unit, tau=p.pos), (4,)),
    "Dirichlet": (lambda p: dict(a=p.pos * THREE), (3,)),
    "DirichletMultinomial": (lambda p: dict(n=5, a=p.pos * THREE), (3,)),
    "EulerMaruyama": (
        lambda p: dict(dt=0.1, sde_fn=lambda x, s: (-x, s), sde_pars=(p.pos,), init_dist=_start()),
        (4,),
    ),
    "GARCH11": (lambda p: dict(omega=p.pos, alpha_1=0.2, beta_1=0.3, initial_vol=1.0), (4,)),
    "GaussianRandomWalk": (lambda p: dict(mu=p.loc, sigma=p.pos, init_dist=_start()), (4,)),
    "ICAR": (lambda p: dict(W=RING, sigma=p.pos), (4,)),
    "KroneckerNormal": (
        lambda p: dict(mu=np.zeros(6), covs=[p.pos * COV, COV[:2, :2]], sigma=0.5),
        (6,),
    ),
    "LKJCholeskyCov": (
        lambda p: dict(n=3, eta=2.0, sd_dist=pm.HalfNormal.dist(p.pos), compute_corr=False),
        None,
    ),
    "LKJCorr": (lambda p: dict(n=3, eta=2.0), None),
    "MatrixNormal": (
        lambda p: dict(mu=np.zeros((3, 2)), rowcov=p.pos * COV, colcov=COV[:2, :2]),
        (3, 2),
    ),
    "Multinomial": (lambda p: dict(n=5, p=_shares(p)), (3,)),
    "MvGaussianRandomWalk": (
        lambda p: dict(mu=THREE, cov=p.pos * COV, init_dist=pm.MvNormal.dist(THREE, COV)),
        (4, 3),
    ),
    "MvNormal": (lambda p: dict(mu=p.loc * THREE, cov=p.pos * COV), (3,)),
    "MvStudentT": (lambda p: dict(nu=2 + p.pos, mu=THREE, scale=p.pos * COV), (3,)),
    "MvStudentTRandomWalk": (
        lambda p: dict(nu=4.0, mu=THREE, cov=p.pos * COV, init_dist=pm.MvNormal.dist(THREE, COV)),
        (4, 3),
    ),
    "OrderedMultinomial": (lambda p: dict(eta=p.loc, cutpoints=THREE[:2] * p.pos, n=5), (3,)),
    "RandomWalk": (
        lambda p: dict(init_dist=_start(), innovation_dist=pm.Laplace.dist(0.0, p.pos)),
        (4,),
    ),
    "StickBreakingWeights": (lambda p: dict(alpha=p.pos, K=2), (3,)),
    "Wishart": (lambda p: dict(nu=4 + p.pos, V=COV), (3, 3)),
    "ZeroSumNormal": (lambda p: dict(sigma=p.pos), (3,)),
}
NAMES = [*UNIVARIATE, *MULTIVARIATE]
# Base classes, other names for the above, and what has no fixed density or needs another package.
LEFT_OUT = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable", "DensityDist"}
LEFT_OUT |= {"Lognormal", "WishartBartlett", "Simulator", "PolyaGamma"}
_NOT_BATCHED = {"CAR", "ICAR", "KroneckerNormal", "MatrixNormal", "Wishart"}
_NOT_DRAWN = {"Flat", "HalfFlat", "CAR", "ICAR"}


def _arguments(name, parameters, batch):
    if name in UNIVARIATE:
        return {**UNIVARIATE[name](parameters), "shape": batch}
    arguments, core = MULTIVARIATE[name]
    shape = {} if core is None else {"shape": core if name in _NOT_BATCHED else (*batch, *core)}
    return {**arguments(parameters), **shape}


def typical_value(name, batch):
    fixed = SimpleNamespace(**{k: pt.constant(np.float64(0.6)) for k in ("loc", "pos", "unit")})
    with pm.Model(model=None), without_compiler():
        variable = getattr(pm, name)("x", **_arguments(name, fixed, batch))
        if name in _NOT_DRAWN:
            shape = tuple(variable.shape.eval())
            return np.linspace(0.1, 0.9, int(np.prod(shape))).reshape(shape)
        return pm.draw(variable, random_seed=0)


def build(name, role, batch):
    """A model with `name` as a "prior" or a "likelihood". A negative `gate` makes it invalid."""
    observed = typical_value(name, batch) if role == "likelihood" else None
    with pm.Model() as model:
        gate = pm.Normal("gate", 1.0)
        parameters = SimpleNamespace(
            loc=pm.Normal("loc"),
            pos=pm.LogNormal("pos") * gate,
            unit=pm.Beta("unit", 2.0, 2.0) * gate,
        )
        getattr(pm, name)("x", **_arguments(name, parameters, batch), observed=observed)
    return model


def compare_with_pymc(name, role, batch, compiled=False):
    typical = typical_value(name, batch) if role == "prior" else None
    return compare(build(name, role, batch), np.random.default_rng(0), compiled, typical)


def needs_no_loop(name):
    # A spline, and an eigendecomposition.
    return name not in ("Interpolated", "KroneckerNormal")
