"""What the models of the corpus share."""

from dataclasses import dataclass
from typing import Any

import pymc as pm


@dataclass(frozen=True)
class Applied:
    """`sound` is the same model in a form that NUTS samples well, if `model` is not."""

    model: Any
    mild: dict[str, Any]
    strong: dict[str, Any]
    sound: Any = None


def effects(name: str, mean: Any, sd: Any, size: int, centred: bool) -> Any:
    if centred:
        return pm.Normal(name, mean, sd, shape=size)
    return pm.Deterministic(name, mean + sd * pm.Normal(f"{name}_z", shape=size))


def standardised(x: Any) -> Any:
    return (x - x.mean(axis=0)) / x.std(axis=0)
