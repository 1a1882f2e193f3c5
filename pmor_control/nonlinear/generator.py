"""The nonlinear signal generator (s, l)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array, real_array
from ..core.errors import ReductionError
from ..core.records import record
from ..moments.generator import SignalGenerator
from .callbacks import HoldsCode


@record("nonlinear generator")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class NonlinearGenerator(HoldsCode):
    """The system ``omega' = s(omega), u = l(omega)``. It must keep oscillating.

    Parameters
    ----------
    s : callable
        Maps a state of shape (nu,) to its nu rates.
    l : callable
        Maps a state to the plant's input: a number, or one for each input.
    initial : (nu,) or (runs, nu) array_like
        The state at time 0. Several rows mean several experiments at each parameter value.

    Examples
    --------
    >>> NonlinearGenerator(lambda w: [w[1], -np.sin(w[0])], lambda w: w[0], [1.0, 0.0]).order
    2
    """

    s: Callable[[Array], Any]
    l: Callable[[Array], Any]
    initial: Array

    def __init__(
        self, s: Callable[[Array], Any], l: Callable[[Array], Any], initial: ArrayLike
    ) -> None:
        starts = real_array(initial, "initial")
        if starts.ndim not in (1, 2) or not starts.size:
            raise ReductionError(f"initial has shape {starts.shape}. Give (nu,) or (runs, nu).")
        for start in np.atleast_2d(starts):
            rates = _try(s, "s", start)
            if rates.size != start.size:
                raise ReductionError(
                    f"s returns {rates.size} value(s) for a state of {start.size}. Return one "
                    "rate for each entry of initial."
                )
            if not _try(l, "l", start).size:
                raise ReductionError("l returns nothing. Return one value for each input.")
        self.__dict__.update(s=s, l=l, initial=starts)

    @property
    def order(self) -> int:
        """nu, the number of states."""
        return int(self.initial.shape[-1])

    def __repr__(self) -> str:
        return f"<NonlinearGenerator of order {self.order}>"


Generator: TypeAlias = SignalGenerator | NonlinearGenerator


def rates_of(generator: Generator, state: Array) -> Array:
    """s(state), shape (nu,)."""
    if isinstance(generator, SignalGenerator):
        return np.asarray(generator.S @ state)
    return np.asarray(generator.s(state), dtype=float).ravel()


def signal_of(generator: Generator, state: Array) -> Array:
    """l(state), shape (inputs,)."""
    if isinstance(generator, SignalGenerator):
        return np.asarray(generator.L @ state)
    return np.asarray(generator.l(state), dtype=float).ravel()


def input_count(generator: Generator) -> int:
    if isinstance(generator, SignalGenerator):
        return len(generator.L)
    return len(signal_of(generator, np.atleast_2d(generator.initial)[0].copy()))


def _try(function: object, name: str, state: Array) -> Array:
    if not callable(function):
        raise TypeError(f"{name} must be a function of the state, but it is {function!r:.60}.")
    try:
        value = function(state.copy())
    except Exception as error:
        raise ReductionError(
            f"{name} raised {type(error).__name__} at the state {state}: {error}. It is called as "
            f"{name}(omega), with one array like a row of initial."
        ) from error
    return real_array(value, f"{name}(initial)")
