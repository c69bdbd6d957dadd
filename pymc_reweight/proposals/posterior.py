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
_BENT_POINTS, _CLEAR_ERRORS = 2000, 4.0
# In nats for each draw.
_LEAST_GAIN = 0.005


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


def bend_for(x: Array, w: Array, rng: np.random.Generator) -> Bend | None:
    """None if no marginal needs bending."""
    bend = Bend.fit(x[systematic_resample(w, min(int(1 / (w @ w)) + 2, _BENT_POINTS), rng)])
    return None if bend.is_affine else bend


def from_gradients(
    x: Array, gradients: Array, bend: Bend | None, held_out: tuple[Array, Array]
) -> Candidate:
    """The fit to equally weighted `x`, at the rank that suits the weighted points `held_out`."""
    y, others = (bend.forward(each)[0] if bend else each for each in (x, held_out[0]))
    whole = LowRankGaussian.from_gradients(y, bend.gradients(x, gradients) if bend else gradients)
    # Where the posterior is not Gaussian, the gradients do not lead to its mean.
    means = np.array([whole.mean, y.mean(axis=0)])
    losses = [held_out[1] @ np.square(replace(whole, mean=m).whiten(others)).sum(1) for m in means]
    mean, variances = means[np.argmin(losses)], whole.variances
    squares = held_out[1] @ np.square((others - mean) / whole.scale @ whole.directions)
    gains = np.cumsum(squares * (1 - 1 / variances) - np.log(variances)) / 2
    # What the last directions add within this margin is most likely noise.
    rank = int(np.argmax(np.append(0, gains) >= gains.max(initial=0) - _LEAST_GAIN))
    gaussian = replace(
        whole, mean=mean, directions=whole.directions[:, :rank], variances=variances[:rank]
    )
    if whole.spectrum is not None and rank < whole.rank:
        left = np.append(variances[rank:], 1)
        spectrum = replace(whole.spectrum, noise_band=(left.min(), left.max()))
        gaussian = replace(gaussian, spectrum=spectrum)
    fits = gaussian, _as_wide_as(gaussian, y)
    gaussian = max(fits, key=lambda fit: held_out[1] @ fit.logpdf(others))
    return _candidate(gaussian, gaussian, bend, x, None)


def _as_wide_as(gaussian: LowRankGaussian, x: Array) -> LowRankGaussian:
    """With the points' own variance in each coordinate where that is clearly another.

    Gradients make a skewed marginal too narrow, which is the worse fault in a proposal.
    """
    own = 1 + np.square(gaussian.directions) @ (gaussian.variances - 1)
    logs = np.log(x.var(axis=0) / (own * np.square(gaussian.scale)))
    is_clear = np.abs(logs) > _CLEAR_ERRORS * np.sqrt(2 / len(x))
    return replace(gaussian, scale=gaussian.scale * np.exp(np.where(is_clear, logs, 0) / 2))


def from_points(
    x: Array, w: Array, rank: int | str, bend: Bend | None, rng: np.random.Generator
) -> Candidate:
    """The l-ranked fit, split into modes."""
    y = x if bend is None else bend.forward(x)[0]
    rank = rank if isinstance(rank, str) else min(rank, x.shape[1])
    gaussian = LowRankGaussian.fit(y, weights=w, rank=rank, base="fit", standardise=True)
    return _candidate(split(gaussian, y, w, rng), gaussian, bend, x, w)


def _candidate(
    main: Proposal, gaussian: LowRankGaussian, bend: Bend | None, x: Array, w: Array | None
) -> Candidate:
    if bend is None:
        return Candidate(defended(main, gaussian), gaussian)
    # The t stays in the original coordinates, since a bend can make its tails light again.
    plain = LowRankGaussian.fit(x, weights=w, rank="full", standardise=True)
    return Candidate(defended(Bent(defended(main, gaussian), bend), plain), gaussian)
