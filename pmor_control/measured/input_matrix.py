"""An input matrix G(p), taken from measured moments, for which S - G L is stable at every p.

Matching the moments leaves the poles free, and they decide the response between the frequencies.
Some are placed on the poles of a rational fit of low order. The others sit beside interpolation
points, where they take up what that fit misses without disturbing the neighbours.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.linalg.response import resolving_grid
from ..core.linalg.system import warped_frequency
from ..core.records import record
from ..moments.generator import SignalGenerator
from .section_fit import Samples, fit_sections
from .sections import Sections, output_matrix, real_rows

# How far a completing pole is from its interpolation point, over the spacing of the points.
_WIDTH = 0.6
_MOST_FITTED = 60  # poles: a higher order gains little between the tones, and is slow
_LARGEST_G = 1e5  # a larger one costs the poles of S - G L over ten digits


@record("fitted input")
@dataclass(frozen=True, eq=False)
class FittedInput:
    """The G that gives each input's copy of S - G L the poles of `sections` and the `fixed` ones.

    Poles are those of continuous time, and move to z = (1 + s) / (1 - s) where `discrete`.
    `points` are the eigenvalues of S, and `modes` its eigenvectors v over L v.
    """

    sections: Sections | None
    fixed: Array
    points: Array
    modes: Array
    inputs: int
    discrete: bool

    def __call__(self, point: Array) -> Array:
        poles = _all_poles(self.sections, self.fixed, point)
        residues = _residues(self.points, (1 + poles) / (1 - poles) if self.discrete else poles)
        return np.kron(np.eye(self.inputs), (self.modes @ residues).real[:, None])


def fitted_input(
    samples: Samples, generator: SignalGenerator, dt: float
) -> tuple[FittedInput, float]:
    """Try rising orders of the rational fit, and keep the one that promises the least error.

    Also returns that relative error, which is infinite where no fit is usable.
    """
    omega, inputs = samples.omega, samples.values.shape[-1]
    samples = replace(samples, values=samples.values.reshape(*samples.values.shape[:2], -1, 1))
    data = len(omega) + int(np.count_nonzero(omega))
    channels = _independent_channels(samples)
    best: tuple[float, Sections | None, Array] = (
        np.inf,
        None,
        _completing_poles(omega, omega >= 0),
    )
    misses = 0
    for order in _orders(data, channels):
        sections, error, ridge = fit_sections(samples, order)
        fixed = _completion(omega, [sections.poles(point) for point in samples.points])
        # As in generalised cross-validation, a fit of many settings looks better than it is.
        spent = order * (channels + 1) / (data * channels + 1)
        score = _expected_error(samples, sections, fixed, ridge) / (1 - spent) ** 2
        misses = 0 if score < best[0] else misses + 1
        if score < best[0]:
            best = score, sections, fixed
        if error < 1e-7 or (misses >= 2 and best[0] < 0.1):
            break
    points, vectors = np.linalg.eig(generator.S)
    modes = vectors / (generator.L @ vectors)
    gain = FittedInput(best[1], best[2], points.astype(complex), modes, inputs, bool(dt))
    return gain, best[0]


def damping_input(generator: SignalGenerator, frequencies: Array, dt: float) -> Array:
    """A constant G for an L of several rows, which damps each mode of S along its direction.

    With S P + P S' = 0, G = P L' dissipates the energy of P^-1, so S - G L is stable.
    """
    S, L, omega = generator.S, generator.L, warped_frequency(frequencies, dt)
    if dt:
        inverse = np.linalg.inv(S + np.eye(len(S)))
        S, L = inverse @ (S - np.eye(len(S))), L @ inverse
    points, vectors = np.linalg.eig(S)
    widths = _widths(omega)[np.abs(np.abs(points.imag)[:, None] - omega).argmin(axis=1)]
    directions = L @ vectors
    G = (vectors * widths / (np.abs(directions) ** 2).sum(axis=0) @ directions.conj().T).real
    # The bilinear map of S - G L differs from the generator's own S by a multiple of L.
    return np.asarray(np.linalg.solve(np.eye(len(S)) - S + G @ L, G) if dt else G)


def _orders(data: int, channels: int) -> Iterator[int]:
    """Orders whose poles and residues leave some of `data` numbers in each channel to spare."""
    determined = data * channels / (channels + 1)
    most = max(0.8 * determined, min(determined - 1e-9, 5), min(determined, 2))
    most = int(min(most, data - 1, _MOST_FITTED))
    order = 2
    while order < most - 1:
        yield order
        order += 2 * max(1, order // 6)
    if most >= 2:
        yield most // 2 * 2
    if most in (1, 3, 5):
        yield most


def _independent_channels(samples: Samples) -> int:
    sigma = np.linalg.svd(samples.targets[0], compute_uv=False)
    return max(1, int((sigma > 0.03 * sigma[0]).sum()))


def _all_poles(sections: Sections | None, fixed: Array, point: Array) -> Array:
    return fixed if sections is None else np.append(sections.poles(point), fixed)


def _residues(points: Array, poles: Array) -> Array:
    """The residues of ``1 + L (s - S)^-1 G``, the ratio of two characteristic polynomials."""
    gaps = points[:, None] - points + np.eye(len(points))
    return np.asarray(np.exp((np.log(points[:, None] - poles) - np.log(gaps)).sum(axis=1)))


def _with_conjugates(values: Array) -> Array:
    return np.append(values, values[values.imag > 0].conj())


def _widths(omega: Array) -> Array:
    distances = np.abs(1j * omega[:, None] - _with_conjugates(1j * omega))
    nearest = np.sort(np.pad(distances, ((0, 0), (0, 2)), constant_values=np.inf))[:, 1:3]
    nearest = np.where(np.isfinite(nearest), nearest, nearest[:, :1])
    return np.asarray(_WIDTH * np.nan_to_num(np.sqrt(nearest.prod(axis=1)), posinf=1.0))


def _completing_poles(omega: Array, used: Array) -> Array:
    return _with_conjugates((1j * omega - _widths(omega))[used])


def _completion(omega: Array, fitted: list[Array]) -> Array:
    """Leave out the completing poles that the `fitted` ones, one set per point, best replace.

    The choice makes the volume of the interpolation problem large, in an orthonormal basis of
    the rational functions. That volume is a ratio of Cauchy determinants.
    """
    candidates, s = 1j * omega - _widths(omega), _with_conjugates(1j * omega)
    sizes = np.where(omega > 0, 2, 1)
    # Completing poles leave in pairs, so an odd fit takes a real one along.
    spare = np.full(len(fitted[0]) % 2, -np.median(omega[omega > 0]) + 0j)
    fitted = [np.append(poles, spare) for poles in fitted]

    def closeness(others: Array) -> Array:
        return np.asarray(np.log(np.abs(candidates[:, None] + others.conj())))

    mutual = np.outer(sizes, sizes) / 2 * (closeness(candidates) + closeness(candidates.conj()))
    own = sizes * np.mean([closeness(poles).sum(axis=1) for poles in fitted], axis=0)
    own -= sizes * np.log(np.abs(candidates[:, None] - s)).sum(axis=1)
    used = np.ones(len(omega), dtype=bool)

    def losses() -> Array:
        """What the logarithm of the volume loses without each pole, or would gain with it."""
        return np.asarray(own + mutual @ used + np.where(used, -0.5, 0.5) * np.diag(mutual))

    for _ in range(len(fitted[0]) // 2):
        used[np.where(used & (omega > 0), losses(), np.inf).argmin()] = False
    for _ in range(10 * len(omega)):
        gains = np.where(~used[:, None] & used & (omega > 0), losses()[:, None] - losses(), 0)
        gains -= mutual * (gains != 0)
        if gains.max() <= 1e-9:
            break
        used[list(np.unravel_index(gains.argmax(), gains.shape))] = True, False
    return np.append(_completing_poles(omega, used), spare)


def _expected_error(samples: Samples, sections: Sections, fixed: Array, ridge: float) -> float:
    """How far the matching model strays from the rational fit, at and between the frequencies."""
    omega, layout, errors = samples.omega, sections.layout, []
    s, band, floor = _with_conjugates(1j * omega), omega[omega > 0], samples.floor
    for point, values, target in zip(samples.points, samples.values, samples.targets, strict=True):
        poles = _all_poles(sections, fixed, point)
        residues = _residues(s, poles)
        if not np.abs(residues / np.append(_widths(omega), _widths(omega)[omega > 0])).max() < (
            _LARGEST_G
        ):
            return np.inf
        settings = sections.settings(point)
        states = layout.states(settings, omega).reshape(-1, 1, len(omega))
        C = output_matrix(real_rows(states * samples.weights), target, ridge)[0]
        missed = values[..., 0] - (C @ states[:, 0]).T
        grid = resolving_grid(poles, (band.min() / 1.234, band.max() * 1.234), 0.7)
        kernel = residues / (1j * grid[:, None] - s + 1e-12 * grid[:, None])
        stray = kernel @ np.vstack([missed, missed[omega > 0].conj()])
        stray /= 1 + kernel.sum(axis=1, keepdims=True)
        fit = (C @ layout.states(settings, grid).reshape(-1, len(grid))).T
        # Count each stretch of the axis by the number of frequencies on it.
        order = np.argsort(omega)
        measure = np.gradient(np.interp(grid, omega[order], np.arange(len(omega))))
        measure = (measure + 1e-3) * np.interp(grid, omega[order], samples.weights[order]) ** 2
        size = min(measure @ (np.abs(fit) ** 2).sum(axis=1), (target**2).sum()) + floor**2
        errors.append(measure @ (np.abs(stray) ** 2).sum(axis=1) / size)
    return float(np.sqrt(np.mean(errors)))
