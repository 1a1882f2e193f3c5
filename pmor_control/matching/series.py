"""Reduction by a Taylor series of Pi(p)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from ..core.arrays import Array, whole_number
from ..core.functions.features import Expansion, Powers
from ..core.parallel import Workers
from ..core.parameters import ParameterBox
from ..plants.parametric import ParametricSystem
from .approximation import Approximation, PiModel
from .nested import pi_series, series_moment, series_powers
from .reducer import ModelBasedReducer, documented


@documented
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SeriesExpansionReducer(ModelBasedReducer):
    """Match a Taylor series of the moment, with one factorisation for each frequency.

    It is the fastest reducer, and exact at `center`. Its error grows away from there, and it
    warns where the series does not converge over the range.

    Parameters
    ----------
    {shared options}
    terms : int
        Powers 0 to ``terms - 1``. With several parameters this bounds the total degree.
    center : float, sequence or dict, optional
        Where to expand. By default, the middle of the range.

    Examples
    --------
    >>> from pmor_control.examples import synthetic
    >>> SeriesExpansionReducer(synthetic, (0.4, 1), frequencies=[10, 100, 1000]).reduce().order
    6
    """

    terms: int = 4
    center: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._powers(self._box)

    def _powers(self, box: ParameterBox) -> Powers:
        center = box.center if self.center is None else box.point(self.center, "center")
        return series_powers(box, center, whole_number(self.terms, "terms"))

    def _on_piece(self, box: ParameterBox) -> Self:
        """No series reaches past a kink, so each piece has its own."""
        center = self._powers(self._box).center
        return replace(self, p_range=box, center=center if box.contains(center) else None)

    def _approximate(
        self,
        plant: ParametricSystem,
        S: Array,
        L: Array,
        states: Callable[[Array], Array] | None,
        workers: Workers,
    ) -> Approximation:
        Pi = pi_series(plant, S, L, self._powers(plant.box), workers)
        moment = series_moment(plant, Pi, L)
        if states is None:
            return Approximation(moment, None)
        terms = states(Pi.coefficients)
        pi = PiModel.compress(Expansion(Pi.features, terms), terms, 1e-12)
        return Approximation(moment, pi)
