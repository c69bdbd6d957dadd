"""The scale on which a curve along t is read and drawn."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array

# Bounds this far apart are those of a scale, whose effect is even in its log.
_LOG_SPACED = 10.0
# Another scale must show the curve this much more evenly to replace that of the bounds.
_GAIN = 1.25


@dataclass(frozen=True)
class AxisScale:
    """Linear in t within `width` of `centre`, and logarithmic further from it.

    An infinite width makes it linear throughout, and a width of 0 logarithmic.
    """

    centre: float = 0.0
    width: float = np.inf

    @classmethod
    def of_bounds(cls, low: float, high: float) -> "AxisScale":
        if low > 0 and high / low >= _LOG_SPACED:
            return cls(0.0, 0.0)
        return cls(0.0, float(-high)) if high < 0 and low / high >= _LOG_SPACED else cls()

    @classmethod
    def of_curve(cls, t: Array, y: Array) -> "AxisScale":
        """The scale over which the changes of `y` along the sorted `t` are spread most evenly."""

        def evenness(scale: AxisScale) -> float:
            steps = np.diff(scale.place(t))
            return float(np.sqrt(steps / steps.sum() * np.abs(np.diff(y))).sum())

        usual, span = cls.of_bounds(t[0], t[-1]), t[-1] - t[0]
        if usual.width < np.inf:
            return usual
        widths = 10.0 ** (np.floor(np.log10(span)) - np.arange(1, 16))
        centres = [0.0] * bool(t[0] < 0 < t[-1]) + [t[0], t[-1]]
        candidates = [cls(float(c), float(w)) for w in widths for c in centres]
        scales = {scale: evenness(scale) for scale in candidates}
        # The widest of those that are nearly as good bends the axis least.
        best = next(scale for scale in scales if scales[scale] >= 0.95 * max(scales.values()))
        # A lone jump is no reason to bend the axis.
        is_jump = np.abs(np.diff(y)).max() > 0.9 * np.ptp(y)
        return best if evenness(best) > _GAIN * evenness(usual) and not is_jump else usual

    def place(self, t: ArrayLike) -> Array:
        offset = np.subtract(t, self.centre)
        if self.width == np.inf:
            return offset
        return np.arcsinh(offset / self.width) if self.width else np.log(offset)

    def t_at(self, place: ArrayLike) -> Array:
        if self.width == np.inf:
            return np.add(place, self.centre)
        return self.centre + (self.width * np.sinh(place) if self.width else np.exp(place))

    def stretch(self, t: float) -> float:
        """The change of t for a unit of place."""
        return 1.0 if self.width == np.inf else float(np.hypot(self.width, t - self.centre))
