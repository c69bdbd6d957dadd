"""A scan's table is the coordinate's true marginal, wherever the others are Gaussian given it."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_reweight.search.prober import Prober
from pymc_reweight.search.scan import Question, Scan
from pymc_reweight.search.tables import LOG_ZERO
from pymc_reweight.smc.cloud import Cloud
from pymc_reweight.smc.particles import Budget

pytestmark = pytest.mark.once

SIZE = 10
# Given t, the mean and the log sd of a vector. One more coordinate is standard normal, and is the
# mean where none is given.
RIDGES = {
    "straight": (lambda t: 30 * t, lambda t: 0 * t),
    "curved and thin": (lambda t: 5 * t**2, lambda t: 0 * t - 5),
    "funnel": (lambda t: 0 * t, lambda t: t),
    "funnel about the other": (None, lambda t: t / 4),
}


@pytest.mark.parametrize("name", RIDGES)
def test_far_beyond_the_draws(rng, name):
    mean, log_sd = RIDGES[name]

    def density(x):
        t = x[:, :1]
        logs = stats.norm.logpdf(x[:, 2:], mean(t) if mean else x[:, 1:2], np.exp(log_sd(t))).sum(
            axis=1
        )
        return np.where(
            abs(t) < 11, (logs - x[:, 1] ** 2 / 2 - x[:, 0] ** 2 / 18)[:, None], -np.inf
        )

    t, z = rng.normal(0, 0.3, (2000, 1)), rng.normal(size=(2000, SIZE + 1))
    centre = mean(t) if mean else z[:, :1]
    cloud = Cloud(np.hstack([t, z[:, :1], centre + np.exp(log_sd(t)) * z[:, 1:]]))
    owners, nudges = np.array(["t", "other", *["vector"] * SIZE]), np.full(SIZE + 2, 1e-9)
    about = {"owners": owners, "safe": cloud.reference[None], "nudges": nudges}
    evaluate = Prober(density, np.zeros(SIZE + 2, bool), Budget(10**7), **about)
    nodes = np.linspace(-12, 12, 241)
    question = Question(nodes, (-9, 9), np.empty(0), np.copy, np.zeros_like, lambda x: x.profile)
    with np.errstate(all="ignore"):
        scan = Scan(evaluate, cloud, 0, [question], 20_000)
        table = scan.table(question)
    # Anything above the floor would be taken as known, and a prior ratio could make it a mode.
    assert scan.ridge.profile[abs(scan.ridge.path.positions) > 11].max() <= LOG_ZERO
    # A scan is refined to 0.2 nats, which can move 5% of the mass.
    np.testing.assert_allclose(table.cdf(nodes), stats.norm.cdf(nodes, 0, 3), atol=0.05)


def test_vectors_that_trade_off_feign_no_peak(rng):
    """Saturation curves, whose heights and rates trade off. Each pair has its truth on a grid."""
    pairs, spend = 9, np.linspace(0, 1, 12)

    def of_pair(rate, height):
        curve = np.exp(height)[..., None] * np.tanh(np.exp(rate)[..., None] * spend / 2)
        misfit = np.square(curve - 0.3 * np.tanh(spend)).sum(axis=-1) / 0.06**2
        return 3 * rate - np.exp(rate) + height - np.exp(2 * height) / 2 - misfit / 2

    nodes = np.linspace(-4, 4, 801)
    masses = softmax(of_pair(*np.meshgrid(nodes, nodes, indexing="ij")))
    cells = np.unravel_index(rng.choice(masses.size, (2000, pairs), p=masses.ravel()), masses.shape)
    cloud = Cloud(nodes[np.hstack(cells)] + rng.uniform(-0.005, 0.005, (2000, 2 * pairs)))
    evaluate = Prober(
        lambda x: of_pair(x[:, :pairs], x[:, pairs:]).sum(axis=1, keepdims=True),
        np.zeros(2 * pairs, bool),
        Budget(10**8),
        owners=np.repeat(["rate", "height"], pairs),
        safe=cloud.reference[None],
        nudges=np.full(2 * pairs, 1e-7),
    )
    question = Question(nodes, (-3, 3), np.empty(0), np.copy, np.zeros_like, lambda x: x.profile)
    for column in range(2 * pairs):
        with np.errstate(all="ignore"):
            table = Scan(evaluate, cloud, column, [question], 300).table(question)
        truth = masses.sum(axis=int(column < pairs)).cumsum()
        # A Gaussian scatter follows the curve only roughly. A false peak takes most of the mass.
        assert np.abs(table.cdf(nodes) - truth).max() < 0.1
