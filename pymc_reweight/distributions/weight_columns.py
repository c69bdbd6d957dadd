"""Telling weights from variables, and plain weights from their logs."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import AllWeightsZero, Array, as_floats, require_finite
from ..reporting import warn

_KINDS = r"(?:importance|sample|sampling|posterior|survey|is|psis)"
_LOG_NAME = re.compile(rf"(?:log|ln){_KINDS}?(?:weights?|wts?|i?w)")
_CERTAIN_NAME = re.compile(rf"{_KINDS}(?:weights?|wts?)|multiplicity")
# These may also be a body's weight, or a regression's.
_DOUBTFUL_NAME = re.compile(r"weights?|wts?|wgt")
# These more often are, so they never do more than warn.
_FAINT_NAME = re.compile(r".+weights?|[il]?w")
# Beside the points of a grid, these are its weights.
_TABLE_NAME = re.compile(r"counts?|n|freq(?:uency)?|density|pdf|pmf|p|prob(?:ability)?|proportion")
# Fewer values could sum to 1 by design, as shares do.
_FEWEST_TO_JUDGE = 20


def _plain(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name).lower())


def names_logs(name: Any) -> bool:
    return _LOG_NAME.fullmatch(_plain(name)) is not None


def names_weights(name: Any) -> bool:
    """Whether the name can mean nothing else."""
    return names_logs(name) or _CERTAIN_NAME.fullmatch(_plain(name)) is not None


def names_weights_of_a_grid(name: Any) -> bool:
    return bool(_TABLE_NAME.fullmatch(_plain(name)) or _DOUBTFUL_NAME.fullmatch(_plain(name)))


def is_faint(name: str, column: Any) -> bool:
    """Whether a column among `weights_among` is more likely a variable."""
    plain = _plain(name)
    is_likely = names_weights(name) or _DOUBTFUL_NAME.fullmatch(plain)
    return not is_likely and not _sums_to_one(np.ravel(column))


def weights_among(columns: Mapping[str, Any]) -> list[str]:
    """The names of the columns, one value for each draw, that look like weights."""
    return [name for name, column in columns.items() if _looks_like_weights(name, column)]


def _looks_like_weights(name: str, column: Any) -> bool:
    if column.dtype.kind not in "iuf":
        return False
    values = np.ravel(column)
    if np.ptp(np.nan_to_num(values.astype(float), neginf=-1e300, posinf=1e300)) == 0:
        return False
    if names_weights(name) or _sums_to_one(values):
        return True
    is_named = _DOUBTFUL_NAME.fullmatch(_plain(name)) or _FAINT_NAME.fullmatch(_plain(name))
    return bool(is_named) and (_plain(name) == "lw" or not (values < 0).any())


def _sums_to_one(values: Array) -> bool:
    # Files round each value to about six digits.
    is_one = abs(values.sum(dtype=float) - 1) < 1e-4 if np.isfinite(values).all() else False
    return len(values) >= _FEWEST_TO_JUDGE and is_one and not (values < 0).any()


def logs_of_weights(values: Any, name: str) -> Array:
    """The logs of plain weights."""
    weights = as_floats(values, name)
    if (weights < 0).any():
        raise ValueError(
            f"{name} holds negative values. If they are logs, pass them as log_weights."
        )
    require_finite(weights, name)
    if not weights.any():
        raise ValueError(f"{name} are all zero.")
    with np.errstate(divide="ignore"):
        return np.log(weights)


def _require_logs(values: Array, label: Any = None) -> None:
    """Refuse plain weights that were passed as logs, or warn if they only may be."""
    values = values.ravel()
    if not np.isfinite(values).all() or (values < 0).any() or np.ptp(values) == 0:
        return
    advice = "Pass np.log of them. If they are logs after all, subtract their maximum."
    if abs(values.sum() - 1) < 1e-4 and len(values) > 2:
        raise ValueError(f"log_weights are positive and sum to 1, as plain weights do. {advice}")
    if np.isin(values, (0, 1)).all():
        reason, advice = "are all 0 or 1, like a mask", "If they are one, pass them as booleans."
    elif _DOUBTFUL_NAME.fullmatch(_plain(label)) or _CERTAIN_NAME.fullmatch(_plain(label)):
        reason = f"are named {label!r}, like plain weights"
    elif len(values) < _FEWEST_TO_JUDGE:
        return
    elif 0.9 < values.max() <= 1 or abs(values.mean() - 1) < 4 * values.std() / np.sqrt(
        len(values)
    ):
        reason = "are positive with a mean or a maximum of 1, like plain weights"
    elif 0 < values.min() < 0.01 * np.median(values) or (values == 0).sum() > 1:
        reason = "come near zero and never pass it, like plain weights"
    else:
        return
    warn(f"log_weights {reason}. {advice}", UserWarning)


def logs_from(values: Array, label: Any = None) -> Array:
    """What was passed as log weights. A mask keeps the draws at which it is true."""
    if values.dtype == bool:
        if not values.any():
            raise AllWeightsZero("All weights are zero: the mask is false at every draw.")
        return np.where(values, 0.0, -np.inf)
    logs = as_floats(values, "log_weights")
    _require_logs(logs, label)
    return logs


def same_weights(values: Array, logs: Array) -> bool:
    """Whether `values` are these weights or their logs, up to a constant."""
    wanted = np.exp(logs - logs.max())
    options = [values / np.abs(values).max(), np.exp(values - values.max())]
    return any(np.allclose(option, wanted, atol=1e-5) for option in options)
