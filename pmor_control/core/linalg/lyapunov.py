"""Dense Lyapunov equations, for solutions and for their factors."""

import numpy as np
import scipy.linalg
import slycot
from scipy.linalg import lapack

from ..arrays import EPS, Array
from .system import System, least_stable

_WORTH_DIAGONAL = 70  # states for each signal, from which a factor of low rank is the quicker


class UnstableError(ArithmeticError):
    """The matrix of a Lyapunov equation is not asymptotically stable."""


class Lyapunov:
    """Solves ``A'X + XA = -Q``, or ``A'XA - X = -Q`` in discrete time, for any number of Q."""

    def __init__(self, A: Array, dt: float = 0.0) -> None:
        self._weight = None
        if dt:
            identity = np.eye(len(A))
            image = System(A, identity[:, :0], identity, identity[:, :0], None, dt).continuous()
            if image.order < len(A):
                raise UnstableError
            A, self._weight = image.A, image.C
        self._T, self._Z = scipy.linalg.schur(A, check_finite=False)
        if least_stable(self._T.diagonal())[1] >= -1:
            raise UnstableError

    def solve(self, Q: Array) -> Array:
        T, Z = self._T, self._Z
        into = Z if self._weight is None else self._weight @ Z
        Y, scale, _ = lapack.dtrsyl(T, T, -into.T @ Q @ into, trana="T")
        X = Z @ Y @ Z.T / scale
        return np.asarray((X + X.T) / 2)


def gramian_factor(T: Array, C: Array, transpose: bool = False) -> Array:
    """R with ``T'X + XT = -C'C`` for X = R R', where T is stable and in real Schur form.

    With `transpose`, T' takes the place of T.
    """
    if len(T) >= _WORTH_DIAGONAL * len(C) and np.count_nonzero(T) == np.count_nonzero(T.diagonal()):
        return _diagonal_factor(-T.diagonal(), C.T)
    if transpose:
        # Reversing the states makes T' upper triangular again.
        return gramian_factor(T.T[::-1, ::-1], C[:, ::-1])[::-1]
    n = len(T)
    rows = np.linalg.qr(C, mode="r") if len(C) > n else C
    padded = np.zeros((n, n), order="F")
    padded[: len(rows)] = rows
    U, scale, _ = slycot.sb03od(
        n, len(rows), np.array(T, order="F"), np.eye(n, order="F"), padded, "C", fact="F"
    )
    return np.asarray(np.triu(U).T / scale)


def _diagonal_factor(rates: Array, B: Array) -> Array:
    """For T = -diag(`rates`), by Hammarling's method with the largest remaining state first.

    Real poles make the Gramian's rank low, so it ends long before every state has had its turn.
    """
    B, columns = B.copy(), list[Array]()
    least = (10 * EPS) ** 2 * ((B**2).sum(axis=1) / rates).max()
    for _ in rates:
        sizes = np.einsum("ij,ij->i", B, B) / rates
        if sizes[k := int(sizes.argmax())] <= least and len(columns) > len(B.T):
            break
        root, direction = np.sqrt(2 * rates[k]), B[k] / (np.sqrt(sizes[k] * rates[k]) or 1.0)
        columns.append(B @ direction * (root / (rates + rates[k])))
        B -= columns[-1][:, None] * (root * direction)
        B[k] = 0
    return np.array(columns).T
