"""Adaptive polynomial interpolation in any number of parameters.

The nodes are Leja points, which are nested, so each new polynomial costs one evaluation. The
set of multi-indices grows only next to those whose Newton coefficient (the surplus) is large
(Chkifa, Cohen and Schwab's sparse scheme).
"""

import heapq
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from ..arrays import Array
from .axes import Axes
from .features import Expansion, Polynomials

HIGHEST_DEGREE = 220  # takes a pole 1% of the range beyond an end to rounding
# Away from the centre, so that no symmetry of the function makes a surplus vanish.
FIRST_NODE = 0.2381966
CHECK_SLACK = 30.0  # how many units the error between the nodes may be

Index = tuple[int, ...]


@cache
def _leja(degree: int) -> tuple[Array, Array, Array]:
    """The nodes, and the Newton polynomials as values there and as Chebyshev coefficients."""
    candidates = np.cos(np.linspace(0, np.pi, 8001))
    nodes, product = [FIRST_NODE], np.ones(len(candidates))
    while len(nodes) <= degree:
        product = product * 2 * np.abs(candidates - nodes[-1])
        nodes.append(candidates[product.argmax()])
    x = np.concatenate([nodes, chebpts1(degree + 1)])
    newton = np.ones((len(x), degree + 1))
    newton[:, 1:] = np.cumprod(2 * (x[:, None] - x[:degree]), axis=1)
    newton /= newton.diagonal().copy()
    at_nodes, at_chebyshev = np.split(newton, 2)
    chebyshev = np.linalg.solve(chebvander(x[degree + 1 :], degree), at_chebyshev)
    return np.array(nodes), at_nodes, np.triu(chebyshev)


class Interpolator:
    """Interpolates a vector-valued `function` of a point.

    `size` measures a vector in units of the error that is acceptable. The vectors may grow
    longer from call to call; earlier ones count as padded with zeros.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        axes: Axes,
        size: Callable[[Array], float],
        degree: int = HIGHEST_DEGREE,
    ) -> None:
        self._function, self._axes, self._size, self._degree = function, axes, size, degree
        self._nodes, self._newton, self._chebyshev = _leja(degree)
        self._rows: dict[Index, int] = {}
        self._indices = np.zeros((0, axes.box.dim), dtype=int)
        self._surpluses = np.zeros((16, 0))
        self._queue: list[tuple[float, Index]] = []
        self._kept: set[Index] = set()
        self._add((0,) * axes.box.dim)

    def refine(self, budget: int) -> bool:
        """Add polynomials, the most needed first. False if `budget` or the degree stopped it."""
        while self._queue:
            index = self._queue[0][1]
            if len(self._rows) >= budget or max(index) >= self._degree:
                return False
            heapq.heappop(self._queue)
            for axis in range(len(index)):
                self._add(_step(index, axis, 1))
        return True

    def converge(self, checks: Array, values: list[Array], budget: int) -> bool:
        """Refine until the interpolant also has the function's `values` at the points `checks`."""
        while self.refine(budget):
            predicted = self.expansion(max(map(len, values))).values(checks)
            errors = (_padded(v, len(p)) - p for v, p in zip(values, predicted, strict=True))
            if all(self._size(error) <= CHECK_SLACK for error in errors):
                return True
            self._queue = [(0.0, index) for index in sorted(self._rows)]
            for index in self._rows:
                self._keep(index)
        return False

    def expansion(self, width: int = 0) -> Expansion:
        """The interpolant in Chebyshev form, with at least `width` components."""
        rows = sorted(self._rows[index] for index in self._kept)
        indices = self._indices[rows]
        change = np.ones((len(rows), len(rows)))
        for degrees in indices.T:
            change *= self._chebyshev[np.ix_(degrees, degrees)]
        coefficients = _padded(change @ self._surpluses[rows], width)
        return Expansion(Polynomials(self._axes, indices), coefficients)

    def _add(self, index: Index) -> None:
        if index in self._rows:
            return
        for axis in np.flatnonzero(index).tolist():
            self._add(_step(index, axis, -1))
        value = self._function(self._axes.from_unit(self._nodes[list(index)]))
        count = len(self._rows)
        if count == len(self._surpluses):
            self._surpluses = np.vstack([self._surpluses, np.zeros_like(self._surpluses)])
        self._surpluses = _padded(self._surpluses, len(value))
        weights = self._newton[np.array(index), self._indices].prod(axis=1)
        surplus = _padded(value, self._surpluses.shape[1]) - weights @ self._surpluses[:count]
        self._surpluses[count], self._rows[index] = surplus, count
        self._indices = np.vstack([self._indices, index])
        size = self._size(surplus)
        if size > 1 or not count:
            self._keep(index)
            heapq.heappush(self._queue, (-size, index))

    def _keep(self, index: Index) -> None:
        if index not in self._kept:
            self._kept.add(index)
            for axis in np.flatnonzero(index).tolist():
                self._keep(_step(index, axis, -1))


def _step(index: Index, axis: int, change: int) -> Index:
    return (*index[:axis], index[axis] + change, *index[axis + 1 :])


def _padded(array: Array, width: int) -> Array:
    missing = width - array.shape[-1]
    if missing <= 0:
        return array
    return np.concatenate([array, np.zeros((*array.shape[:-1], missing))], axis=-1)
