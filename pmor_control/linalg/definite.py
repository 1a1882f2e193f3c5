"""Test symmetric matrices, dense or sparse, for positive definiteness."""

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ..arrays import Array, Matrix
from .system import rescale


def plus_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    sparse = scipy.sparse.issparse(matrix)
    return matrix + (scipy.sparse.diags_array(diagonal) if sparse else np.diag(diagonal))


def is_positive_definite(matrix: Matrix) -> bool:
    """By diagonal dominance where that suffices, and else by a symmetric factorisation."""
    diagonal = matrix.diagonal()
    if not np.all(diagonal > 0):
        return False
    scales = 1 / np.sqrt(diagonal)
    if np.all(abs(matrix) @ np.ones(len(diagonal)) < 2 * diagonal):
        return True
    matrix = rescale(matrix, scales, scales)
    if not scipy.sparse.issparse(matrix):
        return bool(lapack.dpotrf(matrix, clean=False)[1] == 0)
    try:
        # With pivots on the diagonal, U holds the D of L D L'.
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return False
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return bool(on_diagonal and np.all(factors.U.diagonal() > 0))


def is_symmetric(matrix: Matrix, tolerance: float = 1e-11) -> bool:
    """Whether `matrix` is symmetric, relative to its diagonal, which must be positive."""
    diagonal = matrix.diagonal()
    if not np.all(diagonal > 0):
        return False
    scales = 1 / np.sqrt(diagonal)
    return bool(abs(rescale(matrix - matrix.T, scales, scales)).max() <= tolerance)
