"""Diagonal scalings that undo a bad choice of units. They are powers of two, and so exact."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..arrays import Array, Matrix
from .system import System, balancing_scales, rescale

_DENSE_UP_TO = 600
_SWEEPS = 60


def power_of_two(values: Array) -> Array:
    return np.asarray(2.0 ** np.round(np.log2(values)))


def row_sizes(matrix: Matrix) -> Array:
    return np.asarray(abs(matrix) @ np.ones(matrix.shape[1]))


def equation_scales(system: System, columns: Array) -> Array:
    """Row scales that bring E near to the identity, once its columns are scaled by `columns`."""
    if system.E is None:
        return 1 / columns
    return 1 / power_of_two(abs(system.E) @ columns)


def state_scales(system: System) -> Array:
    """Scales d for which the rows and columns of E^-1 A have like sizes in the states x / d."""
    if system.order <= _DENSE_UP_TO or not scipy.sparse.issparse(system.A):
        return balancing_scales(system.explicit())
    # Osborne's balancing, with all states moved at once and therefore by half steps.
    ones = np.ones(system.order)
    masses = abs(system.mass.diagonal())
    A = rescale(system.A, 1 / np.where(masses > 0, masses, row_sizes(system.mass)), ones)
    squares = (A - scipy.sparse.diags_array(A.diagonal())).power(2)
    d = ones
    for _ in range(_SWEEPS):
        rows, columns = squares @ d**2 / d**2, squares.T @ d**-2 * d**2
        d = d * np.divide(rows, columns, out=ones.copy(), where=rows * columns > 0) ** 0.125
    return power_of_two(d)


def fastest_rate(system: System) -> float:
    """A rough bound on the size of the poles of a well scaled system."""
    return float((row_sizes(system.A) / row_sizes(system.mass)).max()) or 1.0


class Symmetriser:
    """Finds d > 0 for which ``d_i |M_ij| = d_j |M_ji|``, along a spanning forest of M's graph.

    `labels` names each state's tree. Within a tree, d is 1 at the root.
    """

    def __init__(self, matrix: Matrix) -> None:
        pattern = scipy.sparse.csr_array(matrix != 0)
        graph = pattern.multiply(pattern.T)
        n = graph.shape[0]
        self.labels = connected_components(graph, directed=False)[1]
        roots = np.unique(self.labels, return_index=True)[1]
        hub = scipy.sparse.csr_array((np.ones(len(roots)), (roots, 0 * roots)), (n, 1))
        joined = scipy.sparse.block_array([[graph, hub], [hub.T, None]], format="csr")
        self._parents = breadth_first_order(joined, n, directed=False)[1][:n]
        self._parents[roots] = roots

    def __call__(self, matrix: Matrix) -> Array:
        """The scales for a matrix with the same graph; not finite where an edge has vanished."""
        states, parents = np.arange(len(self._parents)), self._parents
        with np.errstate(all="ignore"):
            d = np.abs(matrix[parents, states] / matrix[states, parents])
            d[parents == states] = 1
            while np.any(parents[parents] != parents):
                d, parents = d * d[parents], parents[parents]
        return np.asarray(d)
