"""Simulated models with a planted conflict, a planted dominant prior, or neither.

Each is first fitted under wide priors, which tells what the data alone say of a parameter. The
planted prior is then set against that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from pymc_reweight.io.container import container_like, groups_of

ROWS, GROUPS = 120, 12
GROUP = np.arange(ROWS) % GROUPS
KINDS = ("conflict", "prior dominates", "neither")


@dataclass(frozen=True)
class Family:
    """A prior by its centre and spread, which are of the log or logit where it has a `link`."""

    build: Callable[[str, Any, Any], Any]
    wide: tuple[float, float]
    link: Callable[[Any], Any] = np.asarray


NORMAL = Family(lambda name, m, s: pm.Normal(name, m, s), (0, 10))
LOG_NORMAL = Family(lambda name, m, s: pm.LogNormal(name, m, s), (0, 2.5), np.log)
GAMMA = Family(lambda name, m, s: pm.Gamma(name, s**-2, s**-2 / np.exp(m)), (1.5, 1), np.log)
BETA = Family(
    lambda name, m, s: pm.Beta(name, (1 + np.exp(m)) / s**2, (1 + np.exp(-m)) / s**2),
    (0, 2**0.5),
    lambda p: np.log(p / (1 - p)),
)


def line(p: Any, x: Any) -> Any:
    return p["a"] + p["b"] * x[:, 0] + p["c"] * x[:, 1]


def offsets(p: Any) -> Any:
    return (p["tau"] * pm.Normal("z", shape=GROUPS))[GROUP]


@dataclass(frozen=True)
class Template:
    """`law` gives the class of the data's distribution, and its arguments."""

    priors: dict[str, Family]
    law: Callable[[Any, Any], tuple[Any, dict[str, Any]]]
    is_count: bool = False

    def model(self, numbers: dict[str, Any], wrap: Callable[[str, Any], Any]) -> Any:
        with pm.Model() as model:
            given = {name: wrap(name, value) for name, value in numbers.items()}
            p = {
                name: family.build(name, given[f"{name}_centre"], given[f"{name}_spread"])
                for name, family in self.priors.items()
            }
            distribution, arguments = self.law(p, given["x"])
            distribution("y", **arguments, observed=given["seen"])
        return model


LINE = dict.fromkeys("abc", NORMAL)
TEMPLATES = {
    "linear": Template(
        LINE | {"sigma": LOG_NORMAL},
        lambda p, x: (pm.Normal, {"mu": line(p, x), "sigma": p["sigma"]}),
    ),
    "robust": Template(
        LINE | {"sigma": GAMMA},
        lambda p, x: (pm.StudentT, {"nu": 4, "mu": line(p, x), "sigma": p["sigma"]}),
    ),
    "logistic": Template(LINE, lambda p, x: (pm.Bernoulli, {"logit_p": line(p, x)}), True),
    "zero-inflated": Template(
        LINE | {"share": BETA},
        lambda p, x: (pm.ZeroInflatedPoisson, {"psi": p["share"], "mu": np.exp(1 + line(p, x))}),
        True,
    ),
    "non-centred": Template(
        LINE | {"tau": LOG_NORMAL, "sigma": GAMMA},
        lambda p, x: (pm.Normal, {"mu": line(p, x) + offsets(p), "sigma": p["sigma"]}),
    ),
    "non-centred counts": Template(
        LINE | {"tau": GAMMA},
        lambda p, x: (pm.Poisson, {"mu": np.exp(1 + line(p, x) + offsets(p))}),
        True,
    ),
}


def blank_numbers(template: Template) -> dict[str, Any]:
    numbers = {
        "x": np.zeros((ROWS, 2)),
        "seen": np.zeros(ROWS, int if template.is_count else float),
    }
    for name, family in template.priors.items():
        numbers[f"{name}_centre"], numbers[f"{name}_spread"] = np.array(family.wide, dtype=float)
    return numbers


@cache
def compiled(name: str) -> tuple[Any, Any]:
    """A sampler and a simulator, each of which takes the numbers as data."""
    model = TEMPLATES[name].model(blank_numbers(TEMPLATES[name]), pm.Data)
    simulate = pm.compile([*model.free_RVs], model["y"], mode="FAST_COMPILE")
    return nutpie.compile_pymc_model(model), (model, simulate)


def fitted(name: str, numbers: dict[str, Any], seed: int) -> xr.Dataset:
    sampler = compiled(name)[0].with_data(**{key: np.asarray(x) for key, x in numbers.items()})
    options = {"chains": 4, "cores": 1, "tune": 400, "target_accept": 0.9, "progress_bar": False}
    draws = groups_of(nutpie.sample(sampler, seed=seed + 1, **options))["posterior"]
    return draws[[key for key in draws if not str(key).endswith("__")]]


@dataclass(frozen=True)
class Planted:
    template: str
    model: Any
    fit: Any
    kind: str
    prior: str | None


def planted(seed: int) -> Planted:
    rng, name = np.random.default_rng(seed), list(TEMPLATES)[seed // 3 % len(TEMPLATES)]
    template, kind = TEMPLATES[name], KINDS[seed % 3]
    x = rng.normal(size=(ROWS, 2)) + rng.uniform(0, 1) * rng.normal(size=(ROWS, 1))
    truth = {key: rng.normal(0, 0.4) for key in LINE} | {
        "sigma": rng.uniform(0.5, 1.5),
        "tau": rng.uniform(0.6, 1.2),
        "share": rng.uniform(0.4, 0.8),
        "z": rng.normal(size=GROUPS),
    }
    model, simulate = compiled(name)[1]
    model["x"].set_value(x)
    pm.pytensorf.reseed_rngs(pm.pytensorf.find_rng_nodes([model["y"]]), seed)
    seen = simulate(*(truth[rv.name] for rv in model.free_RVs))
    numbers, target = blank_numbers(template) | {"x": x, "seen": seen}, None
    draws = fitted(name, numbers, seed)
    if kind != "neither":
        target = str(rng.choice(list(template.priors)))
        alone = template.priors[target].link(draws[target].values)
        if kind == "conflict":
            spread = rng.uniform(0.7, 2.5) * alone.std()
            distance = rng.choice([-1, 1]) * rng.uniform(4, 7)
        else:
            spread, distance = rng.uniform(0.1, 0.7) * alone.std(), rng.normal()
        centre = alone.mean() + distance * np.hypot(spread, alone.std())
        numbers |= {f"{target}_centre": centre, f"{target}_spread": spread}
        draws = fitted(name, numbers, seed)
    fit = container_like(None, {"posterior": draws})
    return Planted(name, template.model(numbers, lambda _, value: value), fit, kind, target)
