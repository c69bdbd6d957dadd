"""A hierarchy's coordinates are an exact change of variables, and have no funnel."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_reweight.backends.graphs import total
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.hierarchies import effects_of
from pymc_reweight.model.unconstrained import LogDensity
from pymc_reweight.sampling.target import centred_posterior

SIZE = 6
ROOT = np.array([[1.0, 0.0], [0.6, 0.8]])
TIMES = np.arange(12.0)[:, None]
KINSHIP = 0.6 ** np.abs(TIMES - TIMES.T)
DESIGN = 1 + 0.2 * np.random.default_rng(0).normal(size=(SIZE, SIZE))


def normal(name="x", shape=SIZE):
    return pm.Normal(name, shape=shape)


def with_named_dims(mu, tau):
    import pymc.dims as pmd

    pm.modelcontext(None).add_coord("group", range(SIZE))
    scale = pmd.as_xtensor(tau, dims=())
    return pmd.Normal("x", 0, scale, dims="group").values


# Each gives the means of the observations.
FORMS = {
    "centred": lambda mu, tau: pm.Normal("x", mu, tau, shape=SIZE),
    "centred on zero": lambda mu, tau: mu + pm.Normal("x", 0, tau, shape=SIZE),
    "non-centred": lambda mu, tau: mu + tau * normal(),
    "indexed before scaling": lambda mu, tau: mu + normal(shape=3)[[0, 0, 1, 1, 2, 2]] * tau,
    "a wide standard": lambda mu, tau: pm.Normal("x", 0, 3, shape=SIZE) * tau / 3,
    "by precision": lambda mu, tau: pm.Normal("x", mu, tau=tau**-2, shape=SIZE),
    "over a precision's root": lambda mu, tau: mu + normal() / pt.sqrt(tau**-2 + 1e-9),
    "vector scales": lambda mu, tau: normal() * tau * pm.LogNormal("local", 0, 0.3, shape=SIZE),
    "nested": lambda mu, tau: pm.Normal(
        "x", pm.Normal("upper", mu, tau, shape=2)[[0, 0, 0, 1, 1, 1]], pm.HalfNormal("inner")
    ),
    "Student t": lambda mu, tau: pm.StudentT("x", 30, mu=mu, sigma=tau, shape=SIZE),
    "log-normal": lambda mu, tau: pt.log(pm.LogNormal("x", mu, tau, shape=SIZE)),
    "zero sum": lambda mu, tau: mu + pm.ZeroSumNormal("x", tau, shape=SIZE),
    "correlated": lambda mu, tau: pm.MvNormal("x", [mu, 0], chol=tau * ROOT, shape=(3, 2)).ravel(),
    "factor on the left": lambda mu, tau: (tau * ROOT @ normal(shape=(2, 3))).ravel(),
    "factor on the right": lambda mu, tau: (normal(shape=(3, 2)) @ (tau * ROOT).T).ravel(),
    "walks with their own steps": lambda mu, tau: pm.GaussianRandomWalk(
        "x", 0, tau * np.array([1, 3]), init_dist=pm.Normal.dist([0, 2], 10), shape=(2, SIZE)
    ),
    "random walk": lambda mu, tau: pm.GaussianRandomWalk(
        "x", 0, tau, init_dist=pm.Normal.dist(0, 100), shape=SIZE
    ),
    "stationary AR": lambda mu, tau: pm.AR(
        "x", [0.1], tau, init_dist=pm.Normal.dist(0, tau), shape=SIZE
    ),
    "AR with a free start": lambda mu, tau: pm.AR(
        "x", [mu, 0.4, -0.2], tau, constant=True, init_dist=pm.Normal.dist(0, 1), shape=SIZE
    ),
    "two series": lambda mu, tau: pm.AR(
        "x", [[0.3], [-0.2]], tau, init_dist=pm.Normal.dist(mu, 1), shape=(2, SIZE)
    ).ravel(),
    "Gaussian process": lambda mu, tau: pm.MvNormal(
        "x", mu + np.zeros(12), tau**2 * pm.gp.cov.Matern32(1, pm.LogNormal("l", 1, 0.1))(TIMES)
    ),
    "eight correlated": lambda mu, tau: pm.MvNormal(
        "x", mu + np.zeros(8), tau**2 * (np.eye(8) + 3), shape=(2, 8)
    ).ravel(),
    "CAR": lambda mu, tau: pm.CAR("x", np.zeros(SIZE), 1 - np.eye(SIZE), 0.3, 0.2 / tau**2),
    "summed steps": lambda mu, tau: tau * normal().cumsum(),
    "collinear predictors": lambda mu, tau: DESIGN @ pm.Normal("x", 0, tau, shape=SIZE),
    "named dims": with_named_dims,
}
# Their priors are only near a Gaussian at a small scale.
COUNTS = {
    "beta": lambda mu, tau: pm.math.logit(pm.Beta("x", 2 / tau**2, 3 / tau**2, shape=SIZE)),
    "Dirichlet": lambda mu, tau: pt.log(pm.Dirichlet("x", np.arange(4, 10) / tau**2)),
    "positive": lambda mu, tau: pm.TruncatedNormal("x", mu + 2, tau, lower=0, shape=SIZE),
    "negative": lambda mu, tau: pm.TruncatedNormal("x", mu - 2, tau, upper=0, shape=SIZE),
    "bounded": lambda mu, tau: pm.TruncatedNormal("x", mu, tau, lower=-1, upper=2, shape=SIZE),
    "gamma": lambda mu, tau: pt.log(pm.Gamma("x", 1 / tau**2, 1 / tau**2, shape=SIZE)),
}


def densities(form, rng, noise=lambda: 0.5):
    """The model's usual density, and that in coordinates which were fitted about tau = 1."""
    with pm.Model() as model:
        means = form(pm.Normal("mu"), pm.HalfNormal("tau"))
        y = rng.normal(size=means.shape.eval(mode="FAST_COMPILE"))
        pm.Normal("y", means, noise(), observed=y)
    graph = ModelGraph(model)
    usual = LogDensity(graph, [total(map(graph.term, graph.all_terms))])
    points = 0.3 * rng.normal(size=(16, len(usual.coordinates.owners)))
    return usual, centred_posterior(graph, usual.coordinates.constrained(points), np.ones(16))


def differences(function, point, step=1e-4):
    steps = step * np.eye(len(point))
    return (function(point + steps) - function(point - steps)) / (2 * step)


def assert_same_density(usual, centred, rng):
    coordinates = centred.coordinates

    def as_usual(points):
        return usual.coordinates.unconstrained(coordinates.constrained(points))

    point = 0.5 * rng.normal(size=len(coordinates.owners))
    back = coordinates.unconstrained(coordinates.constrained(point[None]))
    np.testing.assert_allclose(back[0], point, atol=1e-9)
    volume = np.linalg.slogdet(differences(as_usual, point))[1]
    assert centred(point[None]) == pytest.approx(usual(as_usual(point[None])) + volume, abs=1e-5)


@pytest.mark.parametrize("name", [*FORMS, *COUNTS])
def test_the_density_is_kept_and_the_funnel_is_gone(rng, name):
    usual, centred = densities((FORMS | COUNTS)[name], rng)
    assert_same_density(usual, centred, rng)
    coordinates = centred.coordinates
    own = np.isin(coordinates.owners, ["x", "upper"])
    for tau in (1e-3, 0.1, 1.0, *([30.0] if name in FORMS else [])):
        point = np.where(coordinates.owners == "tau", np.log(tau), 0.0)
        hessian = -differences(lambda x: centred.gradients(x), point)
        curvatures = np.linalg.eigvalsh(hessian[np.ix_(own, own)])
        # A simplex's last element adds its own curvature to the sum of the others.
        curvatures[-1] /= SIZE if name == "Dirichlet" else 1
        # Over this range of tau, the model's own curvatures differ by thousands of times or more.
        assert curvatures.min() > 0.25 and curvatures.max() < 4, tau


PASS_THROUGH = {
    "centred": FORMS["centred"],
    "random walk": FORMS["random walk"],
    "non-centred": lambda mu, tau: mu + tau * normal(),
    "summed": lambda mu, tau: mu + (tau * normal()).cumsum(),
    "some without data": lambda mu, tau: pm.Normal("x", mu, tau, shape=SIZE)[[4, 0, 2]],
    "a walk with gaps": lambda mu, tau: FORMS["random walk"](mu, tau)[[0, 1, 3, 4]],
    "an autoregression with a forecast": lambda mu, tau: pm.AR(
        "x", [0.7], tau, init_dist=pm.Normal.dist(0, 1), shape=8
    )[:5],
    "a scaled factor": lambda mu, tau: mu + tau * DESIGN @ normal(),
    "related individuals": lambda mu, tau: pm.MvNormal("x", mu + np.zeros(12), tau**2 * KINSHIP)[
        2:
    ],
    "beside another effect": lambda mu, tau: tau * normal() + tau * normal("groups", 2)[[0, 1] * 3],
}


@pytest.mark.parametrize("name", PASS_THROUGH)
def test_effects_that_pass_through_their_data_have_no_funnel_in_the_noise(rng, name):
    usual, centred = densities(PASS_THROUGH[name], rng, lambda: pm.HalfNormal("noise"))
    assert_same_density(usual, centred, rng)
    owners = centred.coordinates.owners
    own = owners == "x"
    for tau, noise in [(1, 1e-4), (1e-3, 1), (0.01, 0.01), (5, 5)]:
        point = np.log(np.select([owners == "tau", owners == "noise"], [tau, noise], 1))
        hessian = -differences(lambda x: centred.gradients(x), point)
        curvatures = np.linalg.eigvalsh(hessian[np.ix_(own, own)])
        assert curvatures.min() > 0.25 and curvatures.max() < 4, (tau, noise)
        # The effects' centre must follow the data as closely as the noise does.
        assert np.abs(centred.gradients(point[None])[0, own]).max() < 3


def test_a_covariance_s_correlations_do_not_narrow_with_its_sds(rng):
    def form(mu, tau):
        chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
        return (chol @ normal(shape=(3, 2))).ravel()

    usual, centred = densities(form, rng)
    assert_same_density(usual, centred, rng)
    own = np.flatnonzero(centred.coordinates.owners == "chol")
    point = np.full(len(centred.coordinates.owners), 0.1)
    point[own[[0, 2, 5]]] = -12
    curvatures = -differences(lambda x: centred.gradients(x), point).diagonal()
    assert curvatures[own[[1, 3, 4]]].min() > 1 and curvatures[own[[1, 3, 4]]].max() < 10


@pytest.mark.parametrize("name", ["centred", "log-normal", "random walk", "gamma", "beta"])
def test_rounding_makes_no_mode_at_the_end_of_a_neck(rng, name):
    _, centred = densities((FORMS | COUNTS)[name], rng)
    is_tau, logs = centred.coordinates.owners == "tau", np.arange(-10.0, -80, -2)
    values = centred(np.where(is_tau, logs[:, None], 1 + rng.random(len(is_tau))))[:, 0] - logs
    assert (values < values[0] + 0.1).all()


SERIES = np.array([1.2, 0.7, np.nan, 1.5, 2.1, np.nan, 0.4, 0.9])


def walk(tau, shape=8):
    return pm.GaussianRandomWalk("x", 0, tau, init_dist=pm.Normal.dist(0, 3), shape=shape)


def autoregression(tau):
    return pm.AR("x", pm.Normal("rho", shape=2), tau, init_dist=pm.Normal.dist(shape=2), shape=8)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize(
    "data",
    [
        lambda tau, sd: pm.StudentT("y", nu=4, mu=walk(tau), sigma=sd, observed=SERIES),
        lambda tau, sd: pm.LogNormal("y", walk(tau)[:2], sd, observed=SERIES[:2]),
        lambda tau, sd: pm.Normal("y", autoregression(tau), tau=sd, observed=SERIES),
        lambda tau, sd: pm.Normal("y", walk(tau, (2, 4)), sd, observed=np.ones((2, 4))),
    ],
    ids=["Student t", "log-normal", "a precision", "two series"],
)
def test_other_kinds_of_noise_are_read(rng, data):
    with pm.Model() as model:
        data(pm.HalfNormal("tau"), pm.HalfNormal("noise"))
    graph = ModelGraph(model)
    usual = LogDensity(graph, [total(map(graph.term, graph.all_terms))])
    points = 0.3 * rng.normal(size=(16, len(usual.coordinates.owners)))
    centred = centred_posterior(graph, usual.coordinates.constrained(points), np.ones(16))
    assert_same_density(usual, centred, rng)
    owners = centred.coordinates.owners
    for log_noise in (-8, 8):
        point = np.where(owners == "noise", log_noise, 0.1)
        curvatures = -differences(lambda x: centred.gradients(x), point).diagonal()
        assert curvatures[np.isin(owners, ["x", "y_unobserved"])].max() < 4


@pytest.mark.parametrize("name", ["a scaled factor", "a walk with gaps"])
def test_rounding_makes_no_mode_where_the_noise_vanishes(rng, name):
    _, centred = densities(PASS_THROUGH[name], rng, lambda: pm.HalfNormal("noise"))
    logs = np.arange(-10.0, -80, -2)
    values = centred(np.where(centred.coordinates.owners == "noise", logs[:, None], 0))[:, 0] - logs
    assert (values < values[0] + 0.1).all()


def test_not_every_product_is_an_effect():
    with pm.Model() as model:
        pm.Normal("y", normal("a") * normal("b"), observed=np.ones(SIZE))
        pm.Normal("z", DESIGN @ normal("beta"), pm.HalfNormal("sigma"), observed=np.ones(SIZE))
        shares = pm.HalfNormal("total") * pm.Dirichlet("shares", np.ones(SIZE))
        pm.Poisson("counts", shares, observed=np.ones(SIZE))
    assert [effect.name for effect in effects_of(ModelGraph(model))] == ["a"]
