"""The usual families of priors, and how each is widened, narrowed and shifted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from ...arrays import Array
from ...model.usable import family_of
from .subjects import parameters_of

# Wider takes three quarters of a prior's information away, and narrower doubles it.
WIDER, NARROWER = 2.0, 0.7
_HEAVY_FREEDOM = 3.0
_SHOWN_VALUES = 4
# A posterior whose mean is within this many sds of a bound is cut short by it.
_PRESSING = 2.0
# Nearly one sd of the log of a half-Cauchy variable, which doubling would hardly move.
_HEAVY_STEP = 3.0


@dataclass(frozen=True)
class Form:
    """A PyMC distribution by its name and arguments."""

    family: str
    arguments: dict[str, Any]

    def dist(self) -> Any:
        floats = {key: np.asarray(x, dtype=float) for key, x in self.arguments.items()}
        return getattr(pm, self.family).dist(**floats)

    def but(self, **changes: Any) -> "Form":
        return Form(self.family, self.arguments | changes)

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{k}={shown(x)}' for k, x in self.arguments.items())})"


def shown(values: Any) -> str:
    flat = np.ravel(values)
    if np.ptp(flat) == 0 or (flat == flat[0]).all():
        return f"{flat[0]:.3g}"
    more = ", ..." * (len(flat) > _SHOWN_VALUES)
    return f"[{', '.join(f'{x:.3g}' for x in flat[:_SHOWN_VALUES])}{more}]"


# For each operation, the distribution's name and the arguments that its last parameters are.
FAMILIES = {
    "NormalRV": ("Normal", "mu", "sigma"),
    "StudentTRV": ("StudentT", "nu", "mu", "sigma"),
    "CauchyRV": ("Cauchy", "alpha", "beta"),
    "LaplaceRV": ("Laplace", "mu", "b"),
    "LogisticRV": ("Logistic", "mu", "s"),
    "LogNormalRV": ("LogNormal", "mu", "sigma"),
    "HalfNormalRV": ("HalfNormal", "sigma"),
    "HalfCauchyRV": ("HalfCauchy", "beta"),
    "HalfStudentTRV": ("HalfStudentT", "nu", "sigma"),
    "ExponentialRV": ("Exponential", "scale"),
    "GammaRV": ("Gamma", "alpha", "beta"),
    "InvGammaRV": ("InverseGamma", "alpha", "beta"),
    "BetaRV": ("Beta", "alpha", "beta"),
    "UniformRV": ("Uniform", "lower", "upper"),
    "TruncatedNormalRV": ("TruncatedNormal", "mu", "sigma", "lower", "upper"),
}
Forms = dict[str, Form]


def form_of(dist: Any) -> Form | None:
    if family_of(dist) not in FAMILIES:
        return None
    family, *names = FAMILIES[family_of(dist)]
    arguments = dict(zip(names, (x.astype(float) for x in parameters_of(dist)[-len(names) :])))
    if family == "Gamma":
        # The operation holds the scale.
        arguments["beta"] = 1 / arguments["beta"]
    return Form(family, arguments)


def _by_location_and_scale(form: Form, step: float) -> Forms:
    (location, centre), (scale, width) = [x for x in form.arguments.items() if x[0] != "nu"][:2]
    forms = {
        "wider": form.but(**{scale: WIDER * width}),
        "narrower": form.but(**{scale: NARROWER * width}),
        "shifted up": form.but(**{location: centre + step * width}),
        "shifted down": form.but(**{location: centre - step * width}),
    }
    if form.family in ("Normal", "StudentT", "Laplace", "Logistic"):
        freedom = _HEAVY_FREEDOM if np.min(form.arguments.get("nu", np.inf)) > 4 else 1.0
        forms["heavier-tailed"] = Form("StudentT", {"nu": freedom, "mu": centre, "sigma": width})
    return forms


def loosened(form: Form, draws: Array) -> Forms:
    """The bounds that the draws press against, moved out by a scale. One at zero stays."""
    reach, bounds = _PRESSING * draws.std(axis=0), {}
    for side, sign in (("lower", -1), ("upper", 1)):
        bound = form.arguments[side]
        presses = (np.abs(draws.mean(axis=0) - bound) < reach) & (bound != 0)
        if presses.any():
            bounds[side] = bound + sign * presses * form.arguments["sigma"]
    return {"looser bounds": form.but(**bounds)} if bounds else {}


def _by_scale(form: Form, step: float) -> Forms:
    """For a scale, whose prior has its peak at 0. The shifts move that peak, and the median."""
    *_, (scale, width) = form.arguments.items()
    is_heavy = form.family == "HalfCauchy" or np.min(form.arguments.get("nu", np.inf)) <= 4
    forms = {
        "wider": form.but(**{scale: WIDER * width}),
        "narrower": form.but(**{scale: NARROWER * width}),
        "shifted up": Form(
            "Gamma", {"alpha": 1 + step, "beta": (1 + step) / ((0.8 + 0.3 * step) * width)}
        ),
    }
    if is_heavy:
        forms["shifted up"] = Form("LogNormal", {"mu": np.log(width) + step / 2, "sigma": 1.5})
        forms["shifted down"] = form.but(**{scale: width / _HEAVY_STEP**step})
        return forms | (
            {}
            if form.family == "HalfCauchy"
            else {"heavier-tailed": Form("HalfCauchy", {"beta": width})}
        )
    forms["shifted down"] = Form("Exponential", {"scale": (0.8 - 0.2 * step) * width})
    return forms | {"heavier-tailed": Form("HalfStudentT", {"nu": _HEAVY_FREEDOM, "sigma": width})}


def _by_shape_and_rate(form: Form, step: float) -> Forms:
    shape, rate = form.arguments.values()
    # A shape below 1 would put a spike at 0, which is another belief and no mere weakening.
    less = np.maximum(WIDER**-2, np.minimum(1 / shape, 1))
    wider = form.but(alpha=less * shape, beta=np.where(less < 1, less * rate, _scaled(form, WIDER)))
    factor = np.exp(step * np.minimum(np.sqrt(special.polygamma(1, shape)), np.log(WIDER)))
    return {
        "wider": wider,
        "narrower": form.but(alpha=shape / NARROWER**2, beta=rate / NARROWER**2),
        "shifted up": form.but(beta=_scaled(form, factor)),
        "shifted down": form.but(beta=_scaled(form, 1 / factor)),
    }


def _scaled(form: Form, factor: Any) -> Array:
    """The `beta` that multiplies the variable by `factor`."""
    return form.arguments["beta"] * factor ** (-1 if form.family == "Gamma" else 1)


def _by_counts(form: Form, step: float) -> Forms:
    a, b = form.arguments.values() if form.family == "Beta" else (1.0, 1.0)
    # Counts below 1 put spikes at the bounds, so only a flat prior is widened to them.
    less = np.maximum(WIDER**-2, 1 / np.minimum(a, b))
    wider = [np.where(less < 1, less * x, np.maximum(x / WIDER, np.minimum(x, 1))) for x in (a, b)]
    wider = [np.where(np.maximum(a, b) > 1, x, x / WIDER) for x in wider]
    odds = np.exp(step * np.sqrt(np.minimum(1 / a + 1 / b, 1)) / 2)
    pairs = {
        "wider": tuple(wider),
        "narrower": (a / NARROWER**2, b / NARROWER**2),
        "shifted up": (a * odds, b / odds),
        "shifted down": (a / odds, b * odds),
    }
    return {kind: Form("Beta", {"alpha": x, "beta": y}) for kind, (x, y) in pairs.items()}


def _by_bounds(form: Form, step: float) -> Forms:
    lower, upper = form.arguments.values()
    if (lower == 0).all() and (upper == 1).all():
        return _by_counts(form, step)
    span, middle = upper - lower, (lower + upper) / 2
    forms = {
        kind: Form("TruncatedNormal", {"mu": mu, "sigma": width * span, **form.arguments})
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
    return {"wider": form.but(lower=lower - down * span, upper=upper + up * span), **forms}


_VARIATIONS: dict[str, Callable[[Form, float], Forms]] = {
    **dict.fromkeys(["HalfNormal", "HalfCauchy", "HalfStudentT", "Exponential"], _by_scale),
    **dict.fromkeys(["Gamma", "InverseGamma"], _by_shape_and_rate),
    "Beta": _by_counts,
    "Uniform": _by_bounds,
}


def variations_of(form: Form, step: float) -> Forms:
    """By kind. `step` is the share of a whole shift that each element takes."""
    return _VARIATIONS.get(form.family, _by_location_and_scale)(form, step)
