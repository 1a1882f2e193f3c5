"""A stable rational fit to samples of a frequency response, by relaxed vector fitting.

The method is Gustavsen and Semlyen's. A set of poles lists each real pole and one of each
conjugate pair.
"""

import numpy as np
import scipy.linalg

from ..core.arrays import Array

_ITERATIONS = 12  # poles settle in a handful, or else not at all
_SETTLED = 1e-3  # of a pole's width; the next move would be about the square of this
_MOST_CHANNELS = 12  # each costs a factorisation, and a few show every pole
_LIGHTEST_DAMPING = 1e-6  # below any measured mode's, and clear of the axis


def stacked(values: Array, axis: int = 0) -> Array:
    """Real parts followed by imaginary parts, which makes a complex problem a real one."""
    return np.concatenate([values.real, values.imag], axis=axis)


def fit_modes(
    omega: Array, values: Array, weights: Array, order: int, direct: bool = False
) -> tuple[Array, Array]:
    """Poles and input directions for a model of `order` states, with a feedthrough if `direct`.

    `values` has shape (frequencies, outputs, inputs). The model is the sum of
    ``c[k] directions[k] / (s - poles[k])`` and its conjugate terms, for some columns c[k].
    """
    s, inputs = 1j * omega, values.shape[2]
    count = min(order, max(1, 2 * len(omega) - 2 - direct))
    channels = _leading(values.reshape(len(s), -1) * weights[:, None])
    poles = _starting_poles(omega, count)
    for _ in range(_ITERATIONS):
        before, poles = poles, _relocate(s, channels, weights, poles, direct)
        if len(before) == len(poles) and _moved(before, poles) < _SETTLED:
            break
    if inputs == 1:
        return _padded(poles, np.ones((len(poles), 1)), order, omega)
    columns = np.hstack([_partial_fractions(s, poles), np.ones((len(s), int(direct)))])
    basis = stacked(columns * weights[:, None])
    norms = np.linalg.norm(basis, axis=0)
    target = stacked(values.reshape(len(s), -1) * weights[:, None])
    solution = np.linalg.lstsq(basis / norms, target, rcond=1e-10)[0] / norms[:, None]
    if direct:
        values, solution = values - solution[-1].reshape(values.shape[1:]), solution[:-1]
    pairs = poles.imag > 0
    residues = solution[: len(poles)].astype(complex)
    residues[pairs] += 1j * solution[len(poles) :]
    # A residue of rank k takes k modes. Keep those that the fit needs most.
    directions = np.concatenate(
        [
            np.linalg.svd(residue if pair else residue.real, full_matrices=False)[2]
            for residue, pair in zip(residues.reshape(-1, *values.shape[1:]), pairs, strict=True)
        ]
    )
    poles = np.repeat(poles, len(directions) // len(poles))
    kept = _needed_modes(s, values, weights, poles, directions, order)
    return _padded(poles[kept], directions[kept], order, omega)


def fit_with_constant(omega: Array, values: Array, order: int) -> tuple[Array, Array, float]:
    """Fit a constant and `order` common poles to `values`, shape (frequencies, outputs, inputs).

    Returns the constant, the poles and the relative RMS error.
    """
    s, channels = 1j * omega, values.reshape(len(omega), -1)
    poles, leading = _starting_poles(omega, order), _leading(channels)
    for _ in range(_ITERATIONS if order else 0):
        poles = _relocate(s, leading, np.ones(len(s)), poles, with_constant=True)
    basis = stacked(np.hstack([_partial_fractions(s, poles), np.ones((len(s), 1))]))
    norms, target = np.linalg.norm(basis, axis=0), stacked(channels)
    solution = np.linalg.lstsq(basis / norms, target, rcond=1e-10)[0] / norms[:, None]
    error = np.linalg.norm(basis @ solution - target) / (np.linalg.norm(target) + 1e-300)
    return solution[-1].reshape(values.shape[1:]), poles, float(error)


def _moved(before: Array, after: Array) -> float:
    """The longest move of a pole, in units of its width."""
    return float((np.abs(after[:, None] - before).min(axis=1) / -after.real).max())


def _leading(channels: Array) -> Array:
    """The few real combinations of many channels that are enough to show the poles."""
    if channels.shape[1] <= _MOST_CHANNELS:
        return channels
    directions = np.linalg.svd(stacked(channels), full_matrices=False)[2]
    return np.asarray(channels @ directions[:_MOST_CHANNELS].T)


def _starting_poles(omega: Array, count: int) -> Array:
    w = omega[omega > 0] if omega.any() else np.ones(1)
    heights = np.quantile(w, (np.arange(count // 2) + 0.5) / max(count // 2, 1))
    # A band of a few per cent needs poles that are as much narrower.
    width = min(np.log(w.max() / w.min()), 1.0) or 1.0
    heights *= 1 + 1e-3 * width * np.arange(len(heights))
    return np.concatenate([(-0.02 * width + 1j) * heights, np.full(count % 2, -np.median(w))])


def _partial_fractions(s: Array, poles: Array) -> Array:
    """Columns whose real combinations are the real rational functions with these poles."""
    pairs = poles.imag > 0
    upper, lower = 1 / (s[:, None] - poles), pairs / (s[:, None] - poles.conj())
    return np.hstack([upper + lower, 1j * (upper - lower)[:, pairs]])


def _relocate(
    s: Array, channels: Array, weights: Array, poles: Array, with_constant: bool = False
) -> Array:
    """The zeros of the sigma for which sigma times the data has these poles, made stable."""
    fractions = _partial_fractions(s, poles)
    n = fractions.shape[1]
    extended = np.hstack([fractions, np.ones((len(s), 1))])
    norms = np.linalg.norm(extended, axis=0)
    extended = extended / norms
    span = np.linalg.qr(stacked(extended[:, : n + with_constant] * weights[:, None]))[0]
    blocks = []
    for channel in channels.T:
        block = stacked(channel[:, None] * extended)
        blocks.append(np.linalg.qr(block - span @ (span.T @ block), mode="r"))
    # Asking only that sigma has a mean real part of 1 lets the poles move far in one step.
    size = np.linalg.norm(channels) / len(s) ** 0.5 + 1e-300
    system = np.vstack([*blocks, size * extended.real.mean(axis=0)])
    sigma = np.linalg.lstsq(system, size * np.eye(len(system))[-1], rcond=1e-13)[0] / norms
    pairs = np.flatnonzero(poles.imag > 0)
    A, extra = np.diag(np.append(poles.real, poles.real[pairs])), np.arange(len(poles), n)
    A[pairs, extra], A[extra, pairs] = poles.imag[pairs], -poles.imag[pairs]
    b = np.append(np.where(poles.imag > 0, 2.0, 1.0), np.zeros(len(pairs)))
    constant = np.copysign(max(abs(sigma[-1]), 1e-8), sigma[-1])
    zeros = np.linalg.eigvals(A - np.outer(b, sigma[:-1] / constant)).astype(complex)
    zeros = zeros[zeros.imag >= 0]
    least = _LIGHTEST_DAMPING * np.maximum(np.abs(zeros), np.abs(s[s != 0]).min(initial=1.0))
    return np.asarray(-np.maximum(np.abs(zeros.real), least) + 1j * zeros.imag)


def _needed_modes(
    s: Array, values: Array, weights: Array, poles: Array, directions: Array, order: int
) -> Array:
    """Drop the mode whose loss costs least, again and again, until `order` states are left."""
    pairs = poles.imag > 0
    upper = directions.T / (s[:, None, None] - poles)
    lower = pairs * directions.conj().T / (s[:, None, None] - poles.conj())
    design = np.concatenate([upper + lower, 1j * (upper - lower)[..., pairs]], axis=2)
    design = stacked((design * weights[:, None, None]).reshape(-1, design.shape[2]))
    design /= np.linalg.norm(design, axis=0)
    target = stacked((values * weights[:, None, None]).swapaxes(1, 2).reshape(-1, values.shape[1]))
    gram, right = design.T @ design + 1e-11 * np.eye(design.shape[1]), design.T @ target
    owners, kept = (
        np.append(np.arange(len(poles)), np.flatnonzero(pairs)),
        np.ones(len(poles), bool),
    )
    while kept[owners].sum() > order:
        columns = np.flatnonzero(kept[owners])
        inverse = scipy.linalg.inv(gram[np.ix_(columns, columns)])
        solution, losses = inverse @ right[columns], np.full(len(poles), np.inf)
        # Each mode's first column, and its second where it has one.
        first, second = np.arange(kept.sum()), np.arange(kept.sum(), len(columns))
        losses[kept] = (solution[first] ** 2).sum(axis=1) / inverse[first, first]
        own = np.column_stack([first[pairs[kept]], second])
        blocks = inverse[own[:, :, None], own[:, None]]
        both = solution[own] * np.linalg.solve(blocks, solution[own])
        losses[kept & pairs] = both.sum(axis=(1, 2)) / 2
        kept[losses.argmin()] = False
    return kept


def _padded(poles: Array, directions: Array, order: int, omega: Array) -> tuple[Array, Array]:
    """Add real poles until there are `order` states."""
    missing = order - len(poles) - np.count_nonzero(poles.imag)
    added = -(omega.max() or 1.0) * 0.5 ** np.arange(missing)
    inputs = directions.shape[1]
    more = np.eye(inputs)[np.arange(missing) % inputs] + 0.1
    return np.append(poles, added), np.vstack([directions, more])
