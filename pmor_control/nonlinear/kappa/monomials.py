"""Monomials in many variables of very different sizes."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.records import record


@record("monomials")
@dataclass(frozen=True, eq=False)
class Monomials:
    """Monomials in ``z = (x - center) @ transform``, one per row of `exponents`."""

    center: Array
    transform: Array
    exponents: Array

    @cached_property
    def _layout(self) -> tuple[Array, Array]:
        """The powers to tabulate, and where each monomial's factors stand in the flat table."""
        powers = np.arange(self.exponents.max() + 1)
        places = self.exponents + len(powers) * np.arange(self.exponents.shape[1])
        return powers, np.ascontiguousarray(places.T)

    def values(self, points: Array) -> Array:
        powers, places = self._layout
        z = (points - self.center) @ self.transform
        # Running products, since a power costs several times as much.
        table = np.ones((len(z), z.shape[1], len(powers)))
        table[:, :, 1:] = z[:, :, None]
        table = np.multiply.accumulate(table, axis=2).reshape(len(z), -1)
        if len(z) == 1:
            return np.asarray(np.multiply.reduce(table.take(places))[None])
        values = np.ones((len(z), len(self.exponents)))
        for row in places:
            values *= table[:, row]
        return values


def largest_monomials(sizes: Array, count: int, degree: int) -> Array:
    """Exponents of the `count` monomials up to `degree` that are largest at `sizes` (each < 1).

    All linear ones are among them. They are sorted by degree.
    """
    costs, dim = -np.log(sizes), len(sizes)
    found: set[tuple[int, ...]] = {tuple(row) for row in np.eye(dim + 1, dim, dtype=int).tolist()}
    queue: list[tuple[float, int, tuple[int, ...]]] = [(0.0, 0, (0,) * dim)]
    while queue and len(found) < count:
        cost, first, index = heapq.heappop(queue)
        found.add(index)
        for axis in range(first, dim if sum(index) < degree else 0):
            raised = (*index[:axis], index[axis] + 1, *index[axis + 1 :])
            heapq.heappush(queue, (cost + costs[axis], axis, raised))
    return np.array(sorted(found, key=lambda index: (sum(index), index[::-1])))
