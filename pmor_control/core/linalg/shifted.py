"""Solves with s E - A."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

from ..arrays import Array, Matrix
from .system import System

_LARGEST_AMPLIFICATION = 1e14  # leaves the solution under two digits


class SingularShiftError(ArithmeticError):
    """The shift is a pole of the system."""

    def __init__(self, shift: complex) -> None:
        super().__init__(shift)
        self.shift = shift


class ShiftedSolver:
    """One LU factorisation of ``shift * E - A``, real where the shift is."""

    def __init__(self, system: System, shift: complex) -> None:
        self._system, self._shift = system, shift
        matrix = (shift if shift.imag else shift.real) * system.mass - system.A
        self._sparse = scipy.sparse.issparse(matrix)
        if self._sparse:
            try:
                self._factors = _sparse_lu(matrix.tocsc())
            except RuntimeError as error:
                if "singular" not in str(error):
                    raise
                raise SingularShiftError(shift) from error
        else:
            (getrf,) = scipy.linalg.get_lapack_funcs(("getrf",), (matrix,))
            *self._factors, info = getrf(matrix, overwrite_a=True)
            if info:
                raise SingularShiftError(shift)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        """Solve with the matrix, or with its plain (not conjugate) transpose."""
        if self._sparse:
            solution = self._factors.solve(rhs, "T" if transpose else "N")
        else:
            solution = scipy.linalg.lu_solve(self._factors, rhs, int(transpose), check_finite=False)
        if not np.isfinite(solution).all():
            raise SingularShiftError(self._shift)
        return np.asarray(solution)

    def check(self, solution: Array) -> None:
        """Raise where rounding the matrix's entries would leave no digit of `solution`."""
        size = np.abs(solution).max(axis=1)
        rounding = abs(self._system.A) @ size + abs(self._shift) * (abs(self._system.mass) @ size)
        change = self.solve(rounding * np.random.default_rng(0).uniform(-1, 1, len(size)))
        if np.abs(change).max() > _LARGEST_AMPLIFICATION * size.max():
            raise SingularShiftError(self._shift)


def _sparse_lu(matrix: Matrix) -> Any:
    """Order for a symmetric pattern where the pivots can stay on the diagonal, else by column."""
    size = abs(matrix)
    occupied = np.diff(size.indptr) > 0
    if not occupied.all():
        raise RuntimeError("singular")
    strong = size.diagonal() >= 0.1 * np.maximum.reduceat(size.data, size.indptr[:-1])
    if strong.mean() > 0.98 and (size + size.T).nnz <= 1.2 * size.nnz:
        return splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}
        )
    return splu(matrix, "COLAMD")


def transfer(system: System, point: complex) -> Array:
    """The transfer function at one point, by a direct solve."""
    return np.asarray(system.C @ ShiftedSolver(system, point).solve(system.B) + system.D)
