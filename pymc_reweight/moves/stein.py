"""Do draws follow a density? Stein's identities tell, from the gradient g at each draw.

Along any direction, g has mean 0 and its covariance with the position is -1. Mean-field variational
inference meets both along the axes, so half of the draws look for a direction where they fail, and
the other half test it.
"""

import numpy as np

from ..arrays import Array
from ..proposals.gaussian import positive_scale
from ..weights.autocorrelation import relative_efficiency

# A misfit must be clear of chance, and as large as a mean 0.2 sd off or a variance 20% off.
_SIGNIFICANT, _MATERIAL = 4.5, 0.2


def misfit(points: Array, gradients: Array) -> bool:
    """Whether draws (n, d), in the order of sampling, clearly do not follow the density."""
    scale = positive_scale(points.std(axis=0), points.mean(axis=0))
    x, g = (points - points.mean(axis=0)) / scale, gradients * scale
    half = len(x) // 2
    (x_fit, x), (g_fit, g) = (x[:half], x[half:]), (g[:half], g[half:])
    # Its span holds every direction that the first half knows of, however large d is.
    basis = np.linalg.qr(np.vstack([x_fit, g_fit]).T)[0]
    products = -(x_fit @ basis).T @ (g_fit @ basis) / half
    directions = basis @ np.linalg.eigh(products + products.T)[1][:, [0, -1]]
    pull = g_fit.mean(axis=0) / (np.linalg.norm(g_fit.mean(axis=0)) or 1.0)
    terms = np.column_stack(
        [1 + (x @ directions) * (g @ directions), (g @ pull) * (x @ pull).std()]
    )
    efficiency = np.minimum(relative_efficiency(terms[None]), 1)
    error = terms.std(axis=0) / np.sqrt(len(terms) * efficiency)
    return bool((np.abs(terms.mean(axis=0)) > np.maximum(_SIGNIFICANT * error, _MATERIAL)).any())
