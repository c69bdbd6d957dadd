import numpy as np
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight import proposals
from pymc_reweight.demo import small_trial

HUGE = 10**12
X = np.random.default_rng(0).normal(size=(50, 2))
GAUSSIAN = proposals.LowRankGaussian.standard(2)


def never(x):
    raise AssertionError("The request must be refused before any evaluation.")


@pytest.mark.parametrize("name", ["draws", "iterations", "neighbours"])
def test_a_design(name):
    with pytest.raises(ValueError, match=f"{name} is above the limit"):
        pmr.fill_space(never, [(0, 1)], **{name: HUGE})


@pytest.mark.parametrize(
    "proposal",
    [
        GAUSSIAN,
        proposals.StudentT(GAUSSIAN, 4),
        proposals.Mixture([GAUSSIAN]),
        proposals.VonMisesFisherNakagami.fit(X),
        proposals.ExponentialTilt.fit(X, [stats.norm()] * 2),
    ],
    ids=lambda proposal: type(proposal).__name__,
)
def test_the_points_of_a_proposal(proposal):
    with pytest.raises(ValueError, match="above the limit of 268,435,456"):
        proposal.sample(HUGE)
    assert proposal.sample(3.0).shape == (3, 2)


def test_other_counts():
    model, fit = small_trial()
    for call in (
        lambda: proposals.Mixture.fit(X, components=HUGE),
        lambda: pmr.weights.strata(X, X, strata=HUGE),
        lambda: pmr.sample_importance(10**400, model=model),
        lambda: pmr.log_evidence(fit, model=model, draws=HUGE),
    ):
        with pytest.raises(ValueError, match="above the limit"):
            call()
