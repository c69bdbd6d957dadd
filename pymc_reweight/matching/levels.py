"""Variables whose values are levels, such as categories, as the numbers that matching needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Array, is_missing
from ..distributions.layout import positions_in
from ..io.source import Draws


@dataclass(frozen=True)
class Coding:
    """A variable's draws (n, k) as numbers. Text is numbered by its place among `levels`."""

    name: str
    x: Array
    levels: pd.Index | None = None

    @classmethod
    def of(cls, draws: Draws, name: str) -> "Coding":
        if draws.variable(name).dtype.kind not in "OSU" or name in draws.select():
            return cls(name, draws.values(name).reshape(draws.count, -1).astype(float))
        values = draws.variable(name).values.reshape(draws.count, -1)
        if bad := int((is_missing(values).any(axis=1) & draws.alive).sum()):
            raise ValueError(f"{name!r} is NaN or infinite at {bad} of {draws.count} draws.")
        codes, levels = pd.factorize(values.astype(str).ravel(), sort=True)
        return cls(name, codes.reshape(values.shape).astype(float), pd.Index(levels))

    def with_levels_of(self, target: Array) -> tuple["Coding", Array]:
        """A coding that also has the target's levels, and the target's values as numbers."""
        if self.levels is None:
            return self, self._as_numbers(target)
        distinct, place = np.unique(target.astype(str), return_inverse=True)
        codes = positions_in(self.levels, pd.Index(distinct))
        if (codes < 0).all():
            raise ValueError(
                f"The target for {self.name!r} has the levels {distinct[:5].tolist()}, but its "
                f"draws have {list(self.levels[:5])}."
            )
        unseen = pd.Index(distinct[codes < 0])
        codes[codes < 0] = len(self.levels) + np.arange(len(unseen))
        coding = Coding(self.name, self.x, self.levels.append(unseen))
        return coding, codes[place].reshape(target.shape).astype(float)

    def _as_numbers(self, target: Array) -> Array:
        try:
            return target.astype(float)
        except ValueError:
            text = next(value for value in target.flat if isinstance(value, str | bytes))
            raise ValueError(
                f"The target for {self.name!r} has text such as {text!r}, but its draws "
                "are numbers. Give the levels as those numbers."
            ) from None

    def spelt(self, numbers: Sequence[float] | Array) -> str:
        names = [
            f"{number:g}" if self.levels is None else repr(self.levels[int(number)])
            for number in numbers[:5]
        ]
        return ", ".join(names) + f" and {len(numbers) - 5} more" * (len(numbers) > 5)
