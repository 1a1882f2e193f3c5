"""Recognise a mechanical system in first-order form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..arrays import Array
from .system import System


@dataclass(frozen=True, eq=False)
class Kinematics:
    """Half of the equations, `rows`, read ``a q' = b v`` for positions `q` and velocities `v`."""

    rows: Array
    q: Array
    v: Array
    a: Array
    b: Array

    @classmethod
    def of(cls, system: System) -> Kinematics | None:
        A, E = (scipy.sparse.csr_array(M, copy=True) for M in (system.A, system.mass))
        A.eliminate_zeros()
        E.eliminate_zeros()
        single = (np.diff(A.indptr) == 1) & (np.diff(E.indptr) == 1) & ~system.B.any(axis=1)
        rows = np.flatnonzero(single)
        q, v = E.indices[E.indptr[rows]], A.indices[A.indptr[rows]]
        # An undamped mode has two such rows, and either will do.
        partner = np.full(system.order, -1)
        partner[q] = v
        keep = (partner[v] != q) | (q < v)
        rows, q, v = rows[keep], q[keep], v[keep]
        if system.dt or not len(np.union1d(q, v)) == 2 * len(rows) == system.order:
            return None
        return cls(rows, q, v, E.data[E.indptr[rows]], A.data[A.indptr[rows]])

    def doubled(self, vectors: Array) -> Array:
        """Each vector's velocities, once as a velocity and once as a position.

        A Galerkin projection onto these is again a mechanical system, so it gains no false poles.
        """
        result = np.zeros((len(vectors), vectors.shape[1], 2), vectors.dtype)
        result[self.v, :, 0] = vectors[self.v]
        result[self.q, :, 1] = (self.b / self.a)[:, None] * vectors[self.v]
        return result.reshape(len(vectors), -1)
