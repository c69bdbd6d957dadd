import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.model.normalisation import NORMALISES_LKJ
from tests.helpers import Regression, Z, eight_schools_truth, posterior

ORDERED = pm.distributions.transforms.ordered


def assert_close(estimate, exact, most=0.02):
    assert abs(estimate.value - exact) < Z * estimate.mcse + 1e-6
    assert estimate.mcse < most


@pytest.mark.parametrize("method", ["auto", "importance", "bridge"])
@pytest.mark.parametrize("dimension", [1, 10, 100])
def test_conjugate_regression(rng, dimension, method):
    case = Regression.simulate(rng, dimension, rows=150, correlation=0.9)
    found = pmr.log_evidence(
        case.fit(rng, rho=0.5), model=case.model(), method=method, random_seed=0
    )
    assert_close(found, case.log_evidence())


def test_eight_schools_before_and_after_a_change(schools):
    model, fit = schools
    exact = eight_schools_truth(20, stats.halfcauchy(0, 25).logpdf)["log_evidence"]
    assert_close(pmr.log_evidence(fit, model=model, random_seed=0), exact)
    priors = {"mu": pm.Normal.dist(0, 5), "tau": pm.HalfCauchy.dist(5)}
    new = pmr.change_prior(fit, priors, model=model, random_seed=0)
    exact = eight_schools_truth(5, stats.halfcauchy(0, 5).logpdf)["log_evidence"]
    assert_close(pmr.log_evidence(new, model=pmr.with_priors(model, priors), random_seed=0), exact)
    with pytest.raises(ValueError, match="with_priors"):
        pmr.log_evidence(new, model=model)


PRIORS = {
    "ordered": lambda: pm.Normal("x", shape=3, transform=ORDERED, initval=[0, 1, 2]),
    "ordered, unequal": lambda: pm.Normal("x", [0, 1], transform=ORDERED, initval=[0, 1]),
    "ordered, positive": lambda: pm.Gamma("x", 3, 1, shape=2, transform=ORDERED, initval=[1, 2]),
    "cut by a transform": lambda: pm.Normal(
        "x", transform=pm.distributions.transforms.log, initval=1
    ),
    "cut by a potential": lambda: pm.Potential("cut", pt.switch(pm.Normal("x") > -0.5, 0, -np.inf)),
    "simplex": lambda: pm.Dirichlet("x", [2.0, 3.0, 4.0]),
    "zero sum": lambda: pm.ZeroSumNormal("x", 2.0, shape=4),
    "circular": lambda: pm.VonMises("x", 1.0, 2.0),
    "truncated": lambda: pm.Truncated("x", pm.Normal.dist(), lower=1),
    "correlation": lambda: pm.LKJCorr("x", n=3, eta=3),
    "covariance": lambda: pm.LKJCholeskyCov("x", n=3, eta=3, sd_dist=pm.Gamma.dist(5, 5)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_alone_has_evidence_one(name):
    with pm.Model():
        PRIORS[name]()
        fit = pmr.sample_importance(random_seed=0)
        if name in ("correlation", "covariance") and not NORMALISES_LKJ:
            with pytest.raises(ValueError, match="does not normalise.*'x'"):
                pmr.log_evidence(fit)
        else:
            assert_close(pmr.log_evidence(fit, random_seed=0), 0)


@pytest.mark.parametrize("shift", [-1000.0, 1000.0])
def test_a_constant_shifts_the_evidence_exactly(rng, shift):
    case = Regression.simulate(rng, 2)
    fit, model = case.fit(rng), case.model()
    before = pmr.log_evidence(fit, model=model, random_seed=0, potentials="likelihood")
    pm.Potential("constant", pt.constant(shift), model=model)
    after = pmr.log_evidence(fit, model=model, random_seed=0, potentials="likelihood")
    assert after.value - before.value == pytest.approx(shift, abs=1e-8)


@pytest.mark.calibration
def test_errors_are_calibrated(rng):
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 1, shape=2), observed=[0, 3])
    z = []
    for seed in range(30):
        fit = posterior(rate=rng.gamma([1, 4], 0.5, (1000, 2)))
        found = pmr.log_evidence(fit, model=model, draws=2000, random_seed=seed)
        z.append((found.value - 5 * np.log(0.5)) / found.mcse)
    assert abs(np.log(np.sqrt(np.mean(np.square(z))))) < Z / np.sqrt(60)


def test_draws_from_an_approximation_are_flagged(rng):
    case = Regression.simulate(rng, 6, correlation=0.95)
    mean, covariance = case.exact()
    mean_field = rng.normal(mean, np.diag(np.linalg.inv(covariance)) ** -0.5, (4000, 6))
    with pytest.warns(pmr.UnreliableWeightsWarning, match="do not follow this posterior"):
        pmr.log_evidence(posterior(beta=mean_field), model=case.model(), random_seed=0)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: pm.Flat("x"), "'x' is improper"),
        (lambda: pm.HalfFlat("x"), "'x' is improper"),
        (lambda: pm.Poisson("x", 3), r"\['x'\] are discrete"),
    ],
)
def test_refusals_name_the_variable(rng, prior, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pm.Normal("y", prior(), observed=1.0)
        pmr.log_evidence(posterior(x=rng.poisson(3, 400) + 1))
