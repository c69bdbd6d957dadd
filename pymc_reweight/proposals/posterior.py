"""A proposal for a posterior in unconstrained space, where no standard normal base is given."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Seed
from ..weights.resampling import systematic_resample
from ..weights.whitening import Bend
from .base import Proposal
from .gaussian import LowRankGaussian, StudentT, positive_scale
from .mixture import Mixture, clusters, split

_DEFENSIVE_SHARE, _TAIL_SHARE = 0.08, 0.25


@dataclass(frozen=True)
class Bent:
    """`inner` in coordinates whose marginals have been made more Gaussian."""

    inner: Proposal
    bend: Bend

    def sample(self, n: int, rng: Seed = None) -> Array:
        return self.bend.backward(self.inner.sample(n, rng))

    def logpdf(self, x: ArrayLike) -> Array:
        bent, log_jacobian = self.bend.forward(np.asarray(x))
        return self.inner.logpdf(bent) + log_jacobian


@dataclass(frozen=True)
class Candidate:
    """A proposal, and the single Gaussian whose spectrum and rank describe it."""

    proposal: Proposal
    gaussian: LowRankGaussian

    def sample(self, n: int, rng: Seed = None) -> Array:
        return self.proposal.sample(n, rng)

    def logpdf(self, x: ArrayLike) -> Array:
        return self.proposal.logpdf(x)


def defended(main: Proposal, gaussian: LowRankGaussian) -> Mixture:
    """A posterior's tails are often exponential, so a share of t keeps the weights bounded."""
    # In few dimensions it can afford to be wider too.
    wider = replace(gaussian, scale=gaussian.scale * (1 + 1 / len(gaussian.mean)))
    return Mixture([main, StudentT(wider)], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])


def with_tails(
    candidate: Candidate, x: Array, log_density: Array, rng: np.random.Generator
) -> Candidate:
    """Add parts where posterior draws `x` are most under-covered.

    A fit to the bulk misses a thin, curved tail, as of a hierarchical scale. The proposal's own
    draws never land there, so its weights look healthy while the sd comes out too small.
    """
    count, dimension = len(x) // 10, x.shape[1]
    if count < 20 * dimension:
        return candidate
    worst = x[np.argsort(candidate.proposal.logpdf(x) - log_density)[:count]]
    scale = positive_scale(x.std(axis=0), x.mean(axis=0))
    frame = replace(LowRankGaussian.standard(dimension), scale=scale)
    parts = clusters(worst / scale, np.full(count, 1 / count), rng, 4)
    tails = [StudentT(part.within(frame, np.eye(dimension)), 6.0) for part in parts]
    shares = [1 - _TAIL_SHARE, *[_TAIL_SHARE / len(tails)] * len(tails)]
    return replace(candidate, proposal=Mixture([candidate.proposal, *tails], shares))


def from_gradients(x: Array, gradients: Array) -> Candidate:
    gaussian = LowRankGaussian.from_gradients(x, gradients, 1.02)
    return Candidate(defended(gaussian, gaussian), gaussian)


def from_points(
    x: Array, w: Array, rank: int | str, rng: np.random.Generator, bent: bool
) -> Candidate | None:
    """The l-ranked fit, split into modes. None if `bent` and no marginal needs bending."""
    bend = Bend.fit(x[systematic_resample(w, int(1 / (w @ w)) + 2, rng)]) if bent else None
    if bend is not None and bend.is_affine:
        return None
    y = x if bend is None else bend.forward(x)[0]
    rank = rank if isinstance(rank, str) else min(rank, x.shape[1])
    gaussian = LowRankGaussian.fit(y, weights=w, rank=rank, base="fit", standardise=True)
    proposal: Proposal = defended(split(gaussian, y, w, rng), gaussian)
    if bend is not None:
        # The t stays in the original coordinates, since a bend can make its tails light again.
        plain = LowRankGaussian.fit(x, weights=w, rank="full", standardise=True)
        proposal = defended(Bent(proposal, bend), replace(plain, spectrum=None))
    return Candidate(proposal, gaussian)
