"""How well the affine form follows a plant whose entries change by many decades.

Polynomials err by a share of an entry's largest value, which can swamp its smallest.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..linalg.descriptor import has_singular_mass
from ..linalg.response import pole_span
from ..linalg.scaling import fastest_rate, row_sizes
from ..linalg.shifted import SingularShiftError, transfer
from ..linalg.system import System, dense
from ..parameters import ParameterBox
from .parametric import ParametricSystem

Source = Callable[[Array], System]

_HARMLESS_GROWTH = 1e6
_POLES_UP_TO = 100


def with_moving_units(source: Source, box: ParameterBox) -> Source:
    """A small `source`, in states whose units are powers of the parameters that keep it level.

    The coefficients of a transfer function with the cutoff p grow as p^n, and then only as p.
    """
    middle, axes = box.spread(np.full(box.dim, 0.5)), np.flatnonzero(box.wide)
    powers = np.zeros((source(middle).order, len(axes)))
    for column, axis in enumerate(axes):
        low, high = (
            _entry_sizes(source(np.where(np.arange(box.dim) == axis, end, middle)))
            for end in (box.low, box.high)
        )
        used = (low > 0) & (high > 0)
        ratios = np.divide(high, low, out=np.ones(low.shape), where=used)
        slopes = np.log(ratios) / np.log(box.high[axis] / box.low[axis])
        # Least squares for slope_ij + power_j - power_i = 0, where the ports have the power 0.
        links = 1.0 * used + used.T
        laplacian, pull = np.diag(links.sum(axis=1)) - links, (slopes - slopes.T).sum(axis=1)
        powers[:, column] = np.round(2 * np.linalg.lstsq(laplacian[:-1, :-1], pull[:-1])[0]) / 2

    def moved(point: Array) -> System:
        return source(point).in_units(np.exp(powers @ np.log(point[axes] / middle[axes])))

    return moved


def _entry_sizes(system: System) -> Array:
    """A, bordered by one column for the inputs and one row for the outputs."""
    B, C = np.abs(system.B).sum(axis=1, keepdims=True), np.abs(system.C).sum(axis=0)
    return np.block([[np.abs(dense(system.A)), B], [C, 0]])


def inexactness(form: ParametricSystem, source: Source) -> float:
    """The error of the rows of A and E, relative to their size there and at the centre."""
    if form.features.degrees.sum(axis=1).max() <= 2:
        return 0.0
    center, errors = form.at(form.box.center), []
    for point in form.box.scatter(3, seed=16):
        found, true = form.at(point), source(point)
        for M, N, Z in ((found.A, true.A, center.A), (found.mass, true.mass, center.mass)):
            sizes = row_sizes(N) + row_sizes(Z)
            errors.append((row_sizes(M - N) / np.where(sizes > 0, sizes, np.inf)).max())
    return float(max(errors))


def response_error(form: ParametricSystem, source: Source) -> tuple[float, Array]:
    """The worst relative error of the transfer function, and the point at which it occurs."""
    box, degree = form.box, form.features.degrees.sum(axis=1).max()
    decades = np.abs(np.log(box.high[box.wide] / box.low[box.wide])).max(initial=0)
    if decades * degree < np.log(_HARMLESS_GROWTH):
        return 0.0, box.center
    # Near the corners, where entries are smallest, but not on them, where a form is exact.
    upper = box.corners()[:8] == box.high
    near = [box.spread(np.where(upper, 1 - inset, inset)) for inset in (0.013, 0.05, 0.12)]
    points = np.vstack(near if form.order <= _POLES_UP_TO else near[1:2])
    errors = [_difference(form.at(point), source(point)) for point in points]
    return max(errors), points[int(np.argmax(errors))]


def _difference(found: System, true: System) -> float:
    if true.order <= _POLES_UP_TO and not has_singular_mass(true):
        poles = np.abs(np.linalg.eigvals(true.explicit().A) - bool(true.dt))
        rates = np.geomspace(*pole_span(poles[poles > 1e-6 * poles.max()]), 3)
    else:
        rates = np.array([1e-3, 1]) * (1.0 if true.dt else fastest_rate(true))
    shifts = bool(true.dt) + (0.3 + 0.4j) * rates
    try:
        first, second = (np.array([transfer(m, s) for s in shifts]) for m in (true, found))
    except SingularShiftError:
        return 0.0
    return float(np.abs(first - second).max() / (np.abs(first).max() or 1.0))
