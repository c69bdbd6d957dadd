"""A PyMC distribution by its name and arguments, so that it can be varied and printed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from ...arrays import Array

_SHOWN_VALUES = 4
# Weights must sum to 1 and a covariance must stay positive definite, so these are never rounded.
_EXACT = ("w", "cov")


@dataclass(frozen=True, eq=False)
class Given:
    """An argument that is no number, such as another variable. `code` gets it from a model `m`."""

    value: Any
    text: str
    code: str


@dataclass(frozen=True, eq=False)
class Form:
    """An argument is an array of floats, a whole number, a `Given`, a `Form` or a list of those."""

    family: str
    arguments: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self.arguments[name]

    @property
    def is_fixed(self) -> bool:
        return not any(isinstance(x, Given) for x in self.arguments.values())

    def but(self, **changes: Any) -> "Form":
        """Each change is rounded to three digits, so that what is printed is what was tried."""
        for name, new in changes.items():
            if isinstance(old := self[name], np.ndarray) and name not in _EXACT:
                with np.errstate(invalid="ignore"):
                    changes[name] = rounded(new, np.fmin(np.abs(new), np.abs(new - old)))
        return Form(self.family, self.arguments | changes)

    def dist(self) -> Any:
        if (sole := self._sole_part()) is not None:
            return _built(sole)
        arguments = {name: _built(x) for name, x in self.arguments.items()}
        if self.family == "LKJCholeskyCov":
            arguments["compute_corr"] = False
        return getattr(pm, self.family).dist(**arguments)

    def _sole_part(self) -> Any:
        """The component that has all of a mixture's weight, if one has."""
        if not isinstance(weights := self.arguments.get("w"), np.ndarray):
            return None
        whole = (weights == 1).reshape(-1, weights.shape[-1]).all(axis=0)
        return self["comp_dists"][whole.argmax()] if whole.any() else None

    def __str__(self) -> str:
        if (sole := self._sole_part()) is not None:
            return _text(sole)
        return f"{self.family}({', '.join(f'{k}={_text(x)}' for k, x in self.arguments.items())})"

    @property
    def code(self) -> str:
        """Python that gives this prior, with no value left out."""
        if (sole := self._sole_part()) is not None:
            return _code(sole)
        if self.is_fixed and SAMPLES in map(_code, self.arguments.get("comp_dists", ())):
            pairs = zip(np.moveaxis(self["w"], -1, 0), self["comp_dists"])
            return f"[{', '.join(f'({_code(w)}, {_code(part)})' for w, part in pairs)}]"
        listed = ", ".join(f"{name}={_code(x)}" for name, x in self.arguments.items())
        return f"pm.{self.family}.dist({listed})"

    def numbers(self) -> dict[str, float]:
        """Every number in it, by a name such as "sigma" or "w[0]"."""
        return dict(pair for name, x in self.arguments.items() for pair in _numbers(name, x))


Forms = dict[str, Form]
# How a printed prior names one that is known by samples.
SAMPLES = "samples"


def form(family: str, **arguments: Any) -> Form:
    return Form(
        family,
        {k: x if isinstance(x, Given) else np.asarray(x, float) for k, x in arguments.items()},
    )


def rounded(x: Any, size: Any = None, digits: int = 3) -> Array:
    """`x` to so many digits of `size`, which is by default its own."""
    size = np.abs(x if size is None else size)
    usable = np.isfinite(size) & (size > 0)
    places = digits - 1 - np.floor(np.log10(np.where(usable, size, 1))).astype(int)
    return np.where(usable, np.vectorize(round)(np.asarray(x, float), places), x).astype(float)


def path_between(old: Any, new: Any) -> Callable[[float], Any] | None:
    """From t, which is 0 at `old` and 1 at `new`, to what lies between. None for unlike forms."""
    if old is new or (isinstance(old, int | tuple) and old == new):
        return lambda t: old
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        # A scale that grows a hundredfold is half way at tenfold.
        if np.array_equal(old, new):
            return lambda t: old
        if (old > 0).all() and (new > 0).all() and (np.abs(np.log(new / old)) > 2).any():
            return lambda t: old ** (1 - t) * new**t
        return lambda t: np.where(old == new, old, (1 - t) * old + t * new)
    if isinstance(old, list) and isinstance(new, list):
        parts = list(filter(None, map(path_between, old, new)))
        return (lambda t: [part(t) for part in parts]) if len(parts) == len(old) else None
    if not (isinstance(old, Form) and isinstance(new, Form) and old.family == new.family):
        return None
    if (path := path_between([*old.arguments.values()], [new[k] for k in old.arguments])) is None:
        return None
    return lambda t: _summing_to_one(Form(old.family, dict(zip(old.arguments, path(t)))))


def _summing_to_one(found: Form) -> Form:
    if not isinstance(weights := found.arguments.get("w"), np.ndarray):
        return found
    return found.but(w=weights / weights.sum(axis=-1, keepdims=True))


def _built(x: Any) -> Any:
    if isinstance(x, list):
        return list(map(_built, x))
    return x.dist() if isinstance(x, Form) else x.value if isinstance(x, Given) else x


def _text(x: Any) -> str:
    if isinstance(x, list):
        return f"[{', '.join(map(_text, x))}]"
    return x.text if isinstance(x, Given) else shown(x) if isinstance(x, np.ndarray) else str(x)


def _code(x: Any) -> str:
    if isinstance(x, Form | Given):
        return x.code
    if isinstance(x, list):
        return f"[{', '.join(map(_code, x))}]"
    if isinstance(x, np.ndarray) and x.ndim:
        return f"[{', '.join(_code(np.asarray(row)) for row in x)}]"
    return f"{x:.10g}".replace("inf", "np.inf") if isinstance(x, np.ndarray | float) else str(x)


def _numbers(name: str, x: Any) -> Iterator[tuple[str, float]]:
    if isinstance(x, Form):
        yield from ((f"{name}.{key}", value) for key, value in x.numbers().items())
    elif isinstance(x, list) or (isinstance(x, np.ndarray) and x.ndim):
        for k, part in enumerate(x):
            yield from _numbers(f"{name}[{k}]", part)
    elif isinstance(x, np.ndarray | float):
        yield name, float(x)


def shown(values: Any) -> str:
    """A number, or the first few of an array."""
    flat = np.ravel(values)
    if flat.size == 1:
        return f"{flat[0]:.6g}"
    if np.ndim(values) > 1 and flat.size <= 2 * _SHOWN_VALUES:
        return f"[{', '.join(map(shown, values))}]"
    more = ", ..." * (len(flat) > _SHOWN_VALUES)
    return f"[{', '.join(f'{x:.6g}' for x in flat[:_SHOWN_VALUES])}{more}]"
