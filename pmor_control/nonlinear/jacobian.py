"""Derivatives by finite differences."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Array


def jacobian(function: Callable[[Array], Array], x: Array, scale: float = 1.0) -> Array:
    """Forward differences, good to about eight digits. `scale` is a typical size of x."""
    value = function(x)
    result = np.empty((len(value), len(x)))
    for k, step in enumerate(1.5e-8 * np.maximum(np.abs(x), scale)):
        moved = x.copy()
        moved[k] += step
        result[:, k] = (function(moved) - value) / (moved[k] - x[k])
    return result


def fine_jacobian(function: Callable[[Array], Array], x: Array, scale: float) -> Array:
    """Fourth-order central differences, for smooth functions that are defined all around x."""
    step = 1e-3 * scale
    columns = [
        8 * (function(x + e) - function(x - e)) - function(x + 2 * e) + function(x - 2 * e)
        for e in step * np.eye(len(x))
    ]
    return np.asarray(np.array(columns).T / (12 * step))
