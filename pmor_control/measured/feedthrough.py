"""The feedthrough D that a measured frequency response levels off at."""

import numpy as np

from ..core.arrays import Array
from .vector_fit import fit_with_constant

# About a quarter apart, which is as well as a score tells them.
_ORDERS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 26, 32, 40, 52)
_MOST_FREQUENCIES = 600  # over ten for each pole of the highest order
_BEYOND_BAND = 3.0  # a pole further out turns the phase in the band by under 20 degrees
_LEAST_SHARE = 0.3  # a smaller D is within what a roll-off beyond the band explains


def estimate_feedthrough(omega: Array, values: Array) -> tuple[Array, float]:
    """D at each point, and the relative RMS error of the rational fits that it comes from.

    `values` has shape (points, frequencies, outputs, inputs). An entry of D is zero where it is
    small beside the response at the highest frequency, which is then still rolling off.
    """
    lines = np.argsort(omega)[::-1][:: 1 + len(omega) // _MOST_FREQUENCIES]
    omega, values = omega[lines], values[:, lines]
    order = _order(omega, values[len(values) // 2])
    fits = [fit_with_constant(omega, response, order) for response in values]
    D, errors = np.array([fit[0] for fit in fits]), [fit[2] for fit in fits]
    level = np.linalg.norm(D, axis=0) > _LEAST_SHARE * np.linalg.norm(values[:, 0], axis=0)
    return D * level, float(np.sqrt(np.mean(np.square(errors))))


def _order(omega: Array, response: Array) -> int:
    """The lowest order that comes near the best by generalised cross-validation."""
    data, channels = len(omega) + np.count_nonzero(omega), response[0].size
    scores = {}
    for order in _ORDERS:
        spent = (order * (channels + 1) + channels) / (data * channels)
        if order and spent > 0.8:
            break
        _, poles, error = fit_with_constant(omega, response, order)
        # A pole far above the band looks like a constant, and could take any share of D.
        if np.abs(poles).max(initial=0) <= _BEYOND_BAND * omega.max():
            scores[order] = max(error, 1e-6) / max(1 - spent, 0.1)
    return min(order for order, score in scores.items() if score <= 1.3 * min(scores.values()))
