"""An approximate Pi(p), held in one small orthonormal basis."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.functions.features import Expansion
from ..core.linalg.subspaces import dominant_span


@dataclass(frozen=True, eq=False)
class PiModel:
    """``Pi(p) = basis @ coordinates(p)``. The basis has at least as many columns as Pi."""

    basis: Array
    coordinates: Expansion

    @classmethod
    def compress(cls, Pi: Expansion, evidence: Array, tolerance: float) -> PiModel:
        """Keep what is needed for `evidence`, a stack of matrices like Pi, to `tolerance`.

        The tolerance is relative to the largest that each column of Pi gets.
        """
        sizes = np.linalg.norm(evidence, axis=1).max(axis=0)
        columns = np.hstack(list(evidence / np.where(sizes > 0, sizes, 1)))
        basis = dominant_span(columns, tolerance, least=len(sizes))
        return cls(basis, Expansion(Pi.features, basis.T @ Pi.coefficients))


@dataclass(frozen=True, eq=False)
class Approximation:
    moment: Expansion
    pi: PiModel | None
    moment_is_rough: bool = False
    """Whether a projection onto `pi` knows the moment better than `moment` does."""
