"""Orthonormal bases."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..arrays import Array


def orthonormal(matrix: Array) -> Array:
    """As many orthonormal columns as `matrix` has, with its span, whatever its rank."""
    factors, reflectors, _, _ = lapack.dgeqrf(matrix)
    signs = np.copysign(1.0, factors.diagonal())
    return np.asarray(lapack.dorgqr(factors, reflectors, overwrite_a=True)[0] * signs)


def unit_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix / np.where(norms > 0, norms, 1))


def new_directions(basis: Array, vectors: Array, tolerance: float) -> Array:
    """Orthonormal columns that, with `basis`, span each of `vectors` to `tolerance` of its norm."""
    rest = unit_columns(vectors)
    for _ in range(2):
        rest -= basis @ (basis.T @ rest)
    Q, R, _ = scipy.linalg.qr(rest, mode="economic", pivoting=True, check_finite=False)
    rank = min(int((np.abs(R.diagonal()) > tolerance).sum()), len(basis) - basis.shape[1])
    Q = Q[:, :rank]
    if rank and basis.size:
        Q = orthonormal(Q - basis @ (basis.T @ Q))
    return np.asarray(Q)


def dominant_span(vectors: Array, tolerance: float, least: int = 1) -> Array:
    """At least `least` orthonormal columns that hold each of `vectors` to `tolerance`."""
    # Pivoting is slow on tall matrices, so it is done on the triangle of a plain QR.
    (factors, reflectors), R = scipy.linalg.qr(vectors, mode="raw", check_finite=False)
    Q, R, _ = scipy.linalg.qr(R, mode="economic", pivoting=True, check_finite=False)
    rank = max(int((np.abs(R.diagonal()) > tolerance).sum()), least)
    basis = np.zeros((len(vectors), rank), order="F")
    basis[: len(Q)] = Q[:, :rank]
    return np.asarray(
        lapack.dormqr("L", "N", factors[:, : len(Q)], reflectors, basis, 64 * rank + 4160)[0]
    )


class Subspace:
    """An orthonormal basis that grows to hold the vectors that it is given."""

    def __init__(self, size: int, tolerance: float) -> None:
        self._store = np.empty((size, 0), order="F")
        self._tolerance = tolerance
        self.rank = 0

    @property
    def basis(self) -> Array:
        return self._store[:, : self.rank]

    def extend(self, vectors: Array) -> Array:
        """Take in `vectors` and return their coordinates, shape (rank, columns)."""
        fresh = new_directions(self.basis, vectors, self._tolerance)
        rank = self.rank + fresh.shape[1]
        if rank > self._store.shape[1]:
            store = np.empty((len(fresh), min(2 * rank, len(fresh))), order="F")
            store[:, : self.rank] = self.basis
            self._store = store
        self._store[:, self.rank : rank], self.rank = fresh, rank
        return np.asarray(self.basis.T @ vectors)

    def padded(self, coordinates: Array) -> Array:
        """Earlier coordinates, in the present basis."""
        return np.pad(coordinates, ((0, self.rank - len(coordinates)), (0, 0)))
