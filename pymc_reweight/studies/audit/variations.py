"""How a prior is widened, narrowed and shifted within or near its own family.

`step` is the share of a whole shift that each element of a vector takes.
"""

import numpy as np
from scipy import special

from ...arrays import Array
from ...model.vague_centring import VAGUE_SHAPE
from .forms import Form, Forms, form, rounded

# Factors on a scale.
WIDER, NARROWER = 2.0, 0.5
# Factors on counts and shapes, which are amounts of information.
_LESS, _MORE = 0.25, 2.0
_ALONE = "the widest part alone"
LESS_VAGUE, MORE_VAGUE = "less weight on the widest part", "more weight on the widest part"
_HEAVY_FREEDOM = 3.0
# Nearly one sd of the log of a half-Cauchy variable, which doubling would hardly move.
_HEAVY_STEP = 3.0


def location_and_scale(prior: Form) -> list[str]:
    """The names of those two arguments."""
    return [name for name in prior.arguments if name != "nu"][:2]


def rescaled(prior: Form, scale: str) -> Forms:
    factors = {"wider": WIDER, "narrower": NARROWER}
    return {kind: prior.but(**{scale: x * prior[scale]}) for kind, x in factors.items()}


def by_location_and_scale(prior: Form, step: float) -> Forms:
    location, scale = location_and_scale(prior)
    centre, width = prior[location], prior[scale]
    forms = rescaled(prior, scale) | {
        "shifted up": prior.but(**{location: centre + step * width}),
        "shifted down": prior.but(**{location: centre - step * width}),
    }
    if prior.family in ("Normal", "StudentT", "Laplace", "Logistic"):
        freedom = _HEAVY_FREEDOM if np.min(prior.arguments.get("nu", np.inf)) > 4 else 1.0
        forms["heavier-tailed"] = form("StudentT", nu=freedom, mu=centre, sigma=width)
    return forms


def by_scale(prior: Form, step: float) -> Forms:
    """For a scale, whose prior has its peak at 0. The shifts move that peak, and the median."""
    *_, (scale, width) = prior.arguments.items()
    forms = rescaled(prior, scale)
    if prior.family == "HalfCauchy" or np.min(prior.arguments.get("nu", np.inf)) <= 4:
        forms["shifted up"] = form("LogNormal", mu=np.round(np.log(width) + step / 2, 2), sigma=1.5)
        forms["shifted down"] = prior.but(**{scale: width / _HEAVY_STEP**step})
        if prior.family != "HalfCauchy":
            forms["heavier-tailed"] = form("HalfCauchy", beta=width)
        return forms
    shape, mean = rounded(1 + step), (0.8 + 0.3 * step) * width
    return forms | {
        "shifted up": form("Gamma", alpha=shape, beta=rounded(shape / mean)),
        "shifted down": form("Exponential", scale=rounded((0.8 - 0.2 * step) * width)),
        "heavier-tailed": form("HalfStudentT", nu=_HEAVY_FREEDOM, sigma=width),
    }


def is_vague(prior: Form) -> bool:
    """Whether a Gamma or inverse gamma is one of those that are meant to say nothing."""
    return bool(np.max(prior["alpha"]) < VAGUE_SHAPE)


def by_shape_and_rate(prior: Form, step: float) -> Forms:
    shape, rate = prior["alpha"], prior["beta"]
    if is_vague(prior):
        # Under a still smaller shape, most draws of a rate with no events would underflow.
        return {"wider": prior.but(alpha=np.clip(shape / 10, 0.01, shape), beta=rate / 10)}

    def scaled(factor: Array | float) -> Array:
        """The `beta` that multiplies the variable by `factor`."""
        return rate * factor ** (-1 if prior.family == "Gamma" else 1)

    # A shape below 1 would put a spike at 0, which is another belief and no mere weakening.
    less = np.clip(1 / shape, _LESS, 1)
    factor = np.exp(step * np.minimum(np.sqrt(special.polygamma(1, shape)), np.log(WIDER)))
    return {
        "wider": prior.but(alpha=less * shape, beta=np.where(less < 1, less * rate, scaled(WIDER))),
        "narrower": prior.but(alpha=_MORE * shape, beta=_MORE * rate),
        "shifted up": prior.but(beta=scaled(factor)),
        "shifted down": prior.but(beta=scaled(1 / factor)),
    }


def by_weibull_scale(prior: Form, step: float) -> Forms:
    """Its log has a location, log(beta), and a scale, 1 / alpha."""
    shape, factor = prior["alpha"], np.exp(step * np.minimum(1 / prior["alpha"], np.log(WIDER)))
    return {
        "wider": prior.but(alpha=shape / WIDER),
        "narrower": prior.but(alpha=shape / NARROWER),
        "shifted up": prior.but(beta=prior["beta"] * factor),
        "shifted down": prior.but(beta=prior["beta"] / factor),
    }


def _fewer(counts: Array, axis: int) -> Array:
    """Counts below 1 put spikes at the bounds, so only a flat prior is widened to them."""
    less = np.maximum(_LESS, 1 / counts.min(axis, keepdims=True))
    fewer = np.where(less < 1, less * counts, np.maximum(counts / 2, np.minimum(counts, 1)))
    return np.where(counts.max(axis, keepdims=True) > 1, fewer, fewer / 2)


def by_counts(prior: Form, step: float) -> Forms:
    a, b = prior["alpha"], prior["beta"]
    odds = np.exp(step * np.sqrt(np.minimum(1 / a + 1 / b, 1)) / 2)
    pairs = {
        "wider": tuple(_fewer(np.array(np.broadcast_arrays(a, b)), 0)),
        "narrower": (_MORE * a, _MORE * b),
        "shifted up": (a * odds, b / odds),
        "shifted down": (a / odds, b * odds),
    }
    return {kind: prior.but(alpha=x, beta=y) for kind, (x, y) in pairs.items()}


def by_concentration(prior: Form, step: float) -> Forms:
    counts = prior["a"]
    return {
        "wider": prior.but(a=_fewer(counts, -1)),
        "narrower": prior.but(a=_MORE * counts),
        "flat": prior.but(a=np.ones_like(counts)),
    }


def by_bounds(prior: Form, step: float) -> Forms:
    lower, upper = prior["lower"], prior["upper"]
    if (lower == 0).all() and (upper == 1).all():
        return by_counts(form("Beta", alpha=1, beta=1), step)
    span, middle = upper - lower, (lower + upper) / 2
    forms = {
        kind: form(
            "TruncatedNormal", mu=rounded(mu, span), sigma=rounded(width * span), **prior.arguments
        )
        for kind, mu, width in [
            ("narrower", middle, 0.25),
            ("shifted up", middle + step * span / 2, 0.5),
            ("shifted down", middle - step * span / 2, 0.5),
        ]
    }
    # Bounds of 0, or of -1 and 1, belong to the parameter and not to a belief about it.
    if (lower == -1).all() and (upper == 1).all():
        return forms
    down, up = (
        np.where(x == 0, 0, np.where(y == 0, 1, 0.5)) for x, y in ((lower, upper), (upper, lower))
    )
    return {"wider": prior.but(lower=lower - down * span, upper=upper + up * span), **forms}


def by_covariance(prior: Form, step: float) -> Forms:
    centre, covariance = prior["mu"], prior["cov"]
    # Each element moves by the same share of its sd, and the vector by one sd in all.
    sds = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    squares = (sds * np.linalg.solve(covariance, sds[..., None])[..., 0]).sum(-1, keepdims=True)
    shift = sds * step * np.sqrt(sds.shape[-1] / squares)
    return {
        "wider": prior.but(cov=WIDER**2 * covariance),
        "narrower": prior.but(cov=NARROWER**2 * covariance),
        "shifted up": prior.but(mu=centre + shift),
        "shifted down": prior.but(mu=centre - shift),
    }


def by_eta(prior: Form, step: float) -> Forms:
    """At 1, every correlation matrix is as likely. Larger values favour weak correlations."""
    eta = prior["eta"]
    return {
        "uniform correlations": prior.but(eta=1.0),
        "weaker correlations": prior.but(eta=2 * np.maximum(eta, 1)),
        "much weaker correlations": prior.but(eta=4 * np.maximum(eta, 1)),
    }


def by_weights(prior: Form, widest: int) -> Forms:
    """A robust mixture's weight goes to or from its `widest` component."""
    weights, count = prior["w"], len(prior["comp_dists"])
    if not isinstance(weights, np.ndarray):
        # They are learnt, and their own prior is audited. None of its alternatives goes this far.
        return {_ALONE: prior.but(w=np.eye(count)[widest])}
    vague = weights[..., [widest]]
    shares = {
        LESS_VAGUE: (widest, vague / 2),
        MORE_VAGUE: (widest, np.where(vague < 0.45, 0.5, (1 + vague) / 2)),
        _ALONE: (widest, np.ones_like(vague)),
    }
    for k in set(range(count)) - {widest} if count > 2 else ():
        shares[f"less weight on part {k + 1}"] = k, weights[..., [k]] / 2
    forms = {}
    for kind, (k, share) in shares.items():
        # An element that has no weight on the other parts keeps it so.
        others = weights * (np.arange(count) != k)
        new = rounded((1 - share) * others / np.maximum(others.sum(axis=-1, keepdims=True), 1e-300))
        new[..., k] = np.round(1 - new.sum(axis=-1), 12)
        forms[kind] = prior.but(w=new)
    return forms
