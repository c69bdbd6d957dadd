"""The levels of a discrete variable that a match leaves without weight."""

import numpy as np

from ..arrays import Array
from ..distributions.laws import marginals_of
from ..reporting import warn
from .matcher import Block

# A level that this many draws should have shown is not missing by chance.
_EXPECTED_DRAWS = 3.0


def lost_levels(blocks: list[Block], alive: Array, weights: Array, keeps_all: bool) -> list[str]:
    """A sentence for each kind of loss. Those that the user can hardly have meant also warn.

    Unless the match `keeps_all` draws that it can, only the target's own levels are missed.
    """
    remarks = []
    for block in blocks:
        columns = zip(block.labels, block.x.T, marginals_of(block.law), block.codings)
        for label, x, marginal, coding in columns:
            if not block.by_shares and (not marginal.discrete or (x % 1).any()):
                continue
            levels, shares = marginal.nodes.points[:, 0], marginal.nodes.weights
            is_listed = block.by_shares or coding.levels is not None
            least = 0.0 if is_listed else _EXPECTED_DRAWS / len(x)
            missed = ~np.isin(levels, x[weights > 0]) & (shares > least)
            if missed.any():
                remarks.append(
                    f"{label!r} ends with no weight on {coding.spelt(levels[missed])}, which "
                    f"should have {shares[missed].sum():.2%}."
                )
                warn(remarks[-1], UserWarning)
            dropped = np.setdiff1d(x[alive], np.union1d(x[weights > 0], levels))
            if len(dropped) and keeps_all:
                remarks.append(
                    f"The target for {label!r} lacks {coding.spelt(dropped)}, so those draws have "
                    "no weight."
                )
                if is_listed:
                    warn(f"{remarks[-1]} If that is meant, give them a share of 0.", UserWarning)
    return remarks
