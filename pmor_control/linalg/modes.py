"""Separate the modes of a dense continuous-time system into stable ones and the rest."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from ..arrays import EPS, Array
from .scaling import fastest_rate
from .system import System, dense

_EIGENVALUE_ROUNDING = 200 * EPS
"""What a Schur form and the projections before it move a pole by, relative to the fastest."""

_BLOCKS_UP_TO = 200
"""Up to this order the poles of each uncoupled block cost under a tenth of a second."""


@dataclass(frozen=True, eq=False)
class Part:
    """Some modes of a system, in real Schur form: ``system.project(left, right)``, less D."""

    system: System
    left: Array
    right: Array

    @property
    def order(self) -> int:
        return self.system.order

    @property
    def poles(self) -> Array:
        T = self.system.A
        couplings = np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
        imaginary = np.zeros(len(T))
        imaginary[:-1] += couplings
        imaginary[1:] -= couplings
        return np.asarray(T.diagonal() + 1j * imaginary)

    def split(self, chosen: Array) -> tuple["Part", "Part"]:
        """The modes that `chosen` marks in `poles`, and the others. Their responses add up."""
        s, count = self.system, int(chosen.sum())
        T, B, C, left, right = s.A, s.B, s.C, self.left, self.right
        if 0 < count < s.order:
            T, Z, _, _, count, _, _, _ = lapack.dtrsen(chosen, T, np.eye(s.order), job="N")
            coupling, scale, _ = lapack.dtrsyl(
                T[:count, :count], T[count:, count:], -T[:count, count:], isgn=-1
            )
            W, V = Z.copy(), Z.copy()
            V[:, count:] += Z[:, :count] @ coupling / scale
            W[:, :count] -= Z[:, count:] @ coupling.T / scale
            B, C, left, right = W.T @ B, C @ V, left @ W, right @ V
        first, second = (
            Part(System(T[k, k], B[k], C[:, k], s.D), left[:, k], right[:, k])
            for k in (slice(count), slice(count, None))
        )
        return first, second


def all_modes(system: System) -> Part:
    if not system.order:
        return Part(replace(system, D=0 * system.D), system.A, system.A)
    A, _, _, scales, _ = lapack.dgebal(system.A, scale=1, permute=0)
    T, Z = scipy.linalg.schur(A, check_finite=False)
    left, right = Z / scales[:, None], Z * scales[:, None]
    return Part(System(T, left.T @ system.B, system.C @ right, 0 * system.D), left, right)


def on_axis(poles: Array, rounding: float) -> Array:
    """Which poles lie on the imaginary axis, when the matrix is uncertain by `rounding`.

    Rounding scatters a multiple pole at 0 far more than it moves the sum of the cluster.
    """
    marginal = np.abs(poles.real) <= rounding
    order = np.argsort(np.abs(poles), kind="stable")
    small = poles[order][np.abs(poles[order]) <= 1e8 * rounding]
    counts = np.arange(1, len(small) + 1)
    cancelling = np.abs(np.cumsum(small)) <= rounding * counts
    marginal[order[: counts[cancelling].max(initial=0)]] = True
    return np.asarray(marginal)


def image_rate(system: System) -> float:
    """About the size of the fastest pole of the continuous-time image."""
    return 10.0 if system.dt else fastest_rate(system)


def usual_rounding(system: System, inexactness: float = 0.0) -> float:
    """What a pole of the continuous-time image is uncertain by, as a rule.

    `inexactness` is the relative error of the entries, beyond their rounding.
    """
    return (_EIGENVALUE_ROUNDING + 3 * inexactness) * image_rate(system) if system.order else 0.0


def axis_rounding(system: System, inexactness: float = 0.0) -> float:
    """How near to the imaginary axis a pole of the continuous-time image counts as on it."""
    rounding, share = usual_rounding(system, inexactness), _EIGENVALUE_ROUNDING + 3 * inexactness
    if not rounding or system.dt or system.order > _BLOCKS_UP_TO or system.E is not None:
        return rounding
    # Where no feedback joins a slow block to a fast one, its poles are known on its own scale.
    A = dense(system.A)
    count, labels = connected_components(A != 0, connection="strong")
    rates = np.bincount(labels, np.abs(A * (labels == labels[:, None])).sum(axis=1))
    if not np.any((rates > 0) & (rates < 1e6 * rounding)):
        return rounding
    least = 0.0
    for label in range(count):
        poles = np.linalg.eigvals(A[np.ix_(labels == label, labels == label)])
        own = share * rates[label]
        if on_axis(poles, 1e3 * own).any():
            least = max(least, own)
        else:
            rounding = min(rounding, 1e-3 * np.abs(poles.real).min())
    return float(max(rounding, least))


def unstable_count(system: System, rounding: float) -> int:
    """How many poles of a dense system are on the edge of stability, or beyond it."""
    poles = np.linalg.eigvals(system.continuous().A)
    return system.order - int(((poles.real < 0) & ~on_axis(poles, rounding)).sum())


def with_exact_integrators(part: Part, rounding: float) -> System:
    """The system of `part`, with the poles that are within `rounding` of the axis put on it."""
    s, poles = part.system, part.poles
    T = s.A.copy()
    T[np.diag_indices_from(T)] *= np.abs(poles.real) > rounding
    cluster = on_axis(poles, rounding)
    if cluster.sum() < 2:
        return System(T, s.B, s.C, s.D)
    near_zero, others = part.split(cluster & (np.abs(poles) <= 1e8 * rounding))
    # Peel off null vectors: what remains of a chain of integrators is strictly triangular.
    N, Z, start = near_zero.system.A.copy(), np.eye(near_zero.order), 0
    while start < len(N):
        _, sigma, Vt = np.linalg.svd(N[start:, start:])
        nullity = int((sigma <= rounding).sum())
        if not nullity:
            break
        turn = scipy.linalg.block_diag(np.eye(start), Vt[::-1].T)
        N, Z = turn.T @ N @ turn, Z @ turn
        N[start:, start : start + nullity] = 0
        start += nullity
    chain = System(N, Z.T @ near_zero.system.B, near_zero.system.C @ Z, s.D)
    return (
        in_parallel(chain, with_exact_integrators(others, rounding))
        if start
        else System(T, s.B, s.C, s.D)
    )


def in_parallel(first: System, second: System) -> System:
    """The sum of two explicit systems."""
    return System(
        scipy.linalg.block_diag(first.A, second.A),
        np.vstack([first.B, second.B]),
        np.hstack([first.C, second.C]),
        first.D + second.D,
        None,
        first.dt,
    )
