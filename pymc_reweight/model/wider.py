"""Find where a new model has mass and the old one has none.

The old draws cannot be there, so the weights look perfect while the answer is wrong. Both densities
are probed just past every known bound, and on a grid that spans all magnitudes.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from .graph import PLAIN_FAMILIES, ModelGraph
from .support import same_region, support_of
from .usable import family_of

# An irrational factor keeps the grid off round bounds, where densities differ by convention.
_MAGNITUDES = np.sqrt(2) * np.logspace(-6, 7, 27)
_WHOLE_NUMBERS = np.concatenate(
    [np.arange(-3, 65), 2 ** np.arange(7, 24), -(2 ** np.arange(2, 24))]
)
# A density this many nats below the draws' has underflowed by the next probe, not ended.
_VANISHED = 500.0
# Steps in unconstrained space: far enough to break an order, too near to round onto a bound.
_STEPS = (0.3, 1.0, 1.0, 3.0)


def require_same_surface(old: ModelGraph, new: ModelGraph, name: str) -> None:
    before, after = support_of(old, name).surface, support_of(new, name).surface
    if before is None and after is None:
        return
    if before and after and np.prod(before.point_shape) == np.prod(after.point_shape):
        # One may hold only a part of the other, as an ordered simplex does.
        pairs = (before, after), (after, before)
        if any(a.contains(b.members, a.examples).any() for a, b in pairs):
            return
    places = [
        "a surface (such as a simplex)" if side else "the full space" for side in (before, after)
    ]
    raise ValueError(
        f"{name!r} lives on {places[0]} under the old prior and on "
        f"{'another' if before and after else places[1]} under the new one, so no density ratio "
        "exists. Refit with with_priors."
    )


def leaves_old_region(
    old: ModelGraph, new: ModelGraph, name: str, draws: Mapping[str, Array]
) -> bool:
    """Whether the new transform admits values that an old order or the like did not."""
    before, after = support_of(old, name).region, support_of(new, name).region
    if before.is_box or same_region(before, after):
        return False
    rng, x = np.random.default_rng(0), draws[name].astype(float)
    points = after.forward(x, draws)
    probes = [after.backward(points + s * rng.normal(size=points.shape), draws) for s in _STEPS]
    for probe in (*probes, x[..., ::-1], rng.permuted(x, axis=-1)):
        allowed = new.log_density([name])({**draws, name: probe})[0] > -np.inf
        if (allowed & after.contains(probe, draws) & ~before.contains(probe, draws)).any():
            return True
    return False


def _fills_its_region(graph: ModelGraph, name: str) -> bool:
    """A usual prior has density wherever its own transform leads."""
    support = support_of(graph, name)
    return family_of(graph.free[name]) in PLAIN_FAMILIES and support.region is support.own


def has_wider_support(
    old: ModelGraph, new: ModelGraph, name: str, draws: Mapping[str, Array]
) -> bool:
    """Whether the new prior of `name` reaches further, given a few `draws` of all variables."""
    if _fills_its_region(old, name) and same_region(
        *(support_of(g, name).region for g in (old, new))
    ):
        return False
    if leaves_old_region(old, new, name, draws):
        return True
    x = draws[name].astype(float)
    limits = [
        np.broadcast_to(limit, x.shape)
        for graph in (old, new)
        for limit in support_of(graph, name).bounds(draws)
    ]
    old_low, old_high, new_low, new_high = limits
    at_draws = [graph.function(name)(draws)[0] for graph in (old, new)]
    if any(term.shape != x.shape for term in at_draws):
        slack = 1e-7 * np.abs(x)
        beyond = (new_low < old_low - slack) | (new_high > old_high + slack)
        return bool(beyond.any()) or reaches_further(old, new, [name], [name], draws)
    probes = _probes(x, limits, old.is_discrete(name))
    values = {
        key: np.tile(value, (len(probes), *[1] * (value.ndim - 1))) for key, value in draws.items()
    }
    values[name] = probes.reshape(-1, *x.shape[1:]).astype(old.free[name].dtype)
    before, after = (graph.function(name)(values)[0].reshape(probes.shape) for graph in (old, new))
    in_old = (before > -np.inf) & (probes >= old_low) & (probes <= old_high)
    in_new = (after > -np.inf) & (probes >= new_low) & (probes <= new_high)
    vanished = in_old & (before < at_draws[0] - _VANISHED)
    bounded = (probes < old_low) | (probes > old_high)
    underflow = (probes > np.where(vanished & (probes > x), probes, np.inf).min(axis=0)) | (
        probes < np.where(vanished & (probes < x), probes, -np.inf).max(axis=0)
    )
    return bool((in_new & ~in_old & (bounded | ~underflow)).any())


def is_clear_of_old_bounds(
    old: ModelGraph, new: ModelGraph, name: str, draws: Mapping[str, Array]
) -> bool:
    """Whether all `draws` could lie twice as far from their median, and reach no new ground.

    The posterior has then died out long before the old prior ends.
    """
    before, after = support_of(old, name), support_of(new, name)
    if old.is_discrete(name) or not (before.region.is_box and after.region.is_box):
        return False
    x = np.clip(2 * draws[name] - np.median(draws[name], axis=0), *after.bounds(draws))
    low, high = before.bounds(draws)
    logs = [graph.function(name)({**draws, name: x})[0] for graph in (old, new)]
    is_lost = (logs[1] > -np.inf) & ~(logs[0] > -np.inf)
    return not (is_lost.any() or ((x < low) | (x > high)).any())


def _probes(x: Array, limits: list[Array], discrete: bool) -> Array:
    """Values to try, of shape (probe, draw, ...)."""
    if discrete:
        probes = [*_WHOLE_NUMBERS, *(x + sign * 2**k for sign in (-1, 1) for k in range(12))]
    else:
        spread = x.std(axis=0) + 1e-6 * np.abs(x)
        probes = [*_MAGNITUDES, *-_MAGNITUDES]
        probes += [x + sign * np.pi * 2.0**k * spread for sign in (-1, 1) for k in range(-3, 6)]
        for limit in limits:
            # Wide enough to pass over a bound that one model holds in single precision.
            step = np.maximum(1e-6 * np.abs(limit), 1e-9 * spread)
            probes += [
                np.where(np.isfinite(limit), limit, x)
                + np.nan_to_num(sign * step, posinf=0, neginf=0)
                for sign in (-1, 1)
            ]
    return np.stack([np.broadcast_to(probe, x.shape) for probe in probes])


def may_forbid(graph: ModelGraph, name: str) -> bool:
    """Whether a likelihood or Potential could rule out values that its parameters may have."""
    return name not in graph.observed or "MvNormal" not in family_of(graph.observed[name])


def reaches_further(
    old: ModelGraph,
    new: ModelGraph,
    old_terms: list[str],
    new_terms: list[str],
    draws: Mapping[str, Array],
) -> bool:
    """Whether old terms forbid points that the new ones allow, among stretched copies of draws.

    For multivariate priors, Potentials and likelihoods, which declare no bounds.
    """
    before, after = old.log_density(old_terms), new.log_density(new_terms)
    count = len(next(iter(draws.values())))
    level = before(draws)[0].min()
    for name in before.input_names:
        x = draws[name]
        centre, factors = x.mean(axis=0), 2.0 ** np.arange(1, 9)
        rays = [[centre + sign * k * (x - centre) for k in factors] for sign in (-1, 1)]
        rays += [[x * k**sign for k in factors] for sign in (-1, 1)]
        stretched = np.reshape(rays, (-1, *x.shape[1:]))
        values = {
            key: np.concatenate([value] * (len(stretched) // count)) for key, value in draws.items()
        }
        values[name] = (np.round(stretched) if old.is_discrete(name) else stretched).astype(x.dtype)
        allowed = after(values)[0] > -np.inf
        if (support := support_of(new, name)).surface or support.is_cut:
            allowed &= (support.surface or support.region).contains(values[name], values)
        if name not in new_terms:
            allowed &= new.log_density([name])(values)[0] > -np.inf
        density = before(values)[0].reshape(len(rays), len(factors), count)
        vanished = np.logical_or.accumulate(np.isfinite(density) & (density < level - _VANISHED), 1)
        if (allowed.reshape(density.shape) & ~(density > -np.inf) & ~vanished).any():
            return True
    return False
