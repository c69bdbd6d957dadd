"""What `cross_validate` and `influence` do before any group is left out."""

from dataclasses import replace
from typing import Any

from ..adapters.base import Adapter
from ..checks.provenance import require_same_data
from ..checks.stored_density import require_stored_density
from ..model.fit import Fit
from ..reporting import Findings
from ..retarget.effort import Effort
from ..retarget.repair import made_sound
from .leaks import require_no_leak
from .rows import Rows

# The log likelihood of every group is kept at every draw.
_MOST_VALUES = 2**29
UNSEARCHED = "Modes that appear once rows are left out, and lie along no axis from the draws."


def checked_rows(
    fit: Fit, adapter: Adapter, var_name: str | None, group_by: Any, in_time: bool = False
) -> Rows:
    if tilt := fit.draws.history.get("tilted_by"):
        raise ValueError(f"These draws carry weights from {tilt}, so they are not the model's.")
    require_same_data(fit)
    require_stored_density(fit)
    rows = Rows.of(fit, adapter, var_name, group_by, in_time)
    if (values := fit.draws.count * rows.count) > _MOST_VALUES:
        raise ValueError(
            f"draws x groups is {values:,}, above the limit of {_MOST_VALUES:,}. Thin the draws, "
            "or leave rows out together with group_by."
        )
    require_no_leak(rows, in_time)
    return rows


def on_sound_draws(
    rows: Rows, adapter: Adapter, budget: int, effort: Effort
) -> tuple[Rows, Findings]:
    """The rows of a fit that has had any repair, and what is still held against it."""
    fit, found = made_sound(rows.fit, adapter, budget, effort)
    return replace(rows, fit=fit), replace(found, unchecked=(*found.unchecked, UNSEARCHED))
