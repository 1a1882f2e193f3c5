"""A user's plant factory, with every result checked."""

from collections.abc import Callable
from typing import Any, TypeAlias

import control as ct
import numpy as np
import scipy.sparse

from ..arrays import Array
from ..errors import ReductionError
from ..linalg.system import System
from ..parameters import ParameterBox
from .matrices import Signals, as_system

Plant: TypeAlias = Callable[..., Any]


def check_factory(plant: object) -> None:
    """Refuse what is not a function of the parameters. A system is callable, but with s."""
    if isinstance(plant, ct.InputOutputSystem) or not callable(plant):
        raise TypeError(
            f"plant must be a function of the parameters, but it is a {type(plant).__name__}. "
            "Pass a factory, such as lambda p: control.ss(A0 + p * A1, B, C, 0)."
        )


class Factory:
    """Calls `plant` at points of `box`, and insists on one size and one time base throughout."""

    def __init__(self, plant: Plant, box: ParameterBox) -> None:
        check_factory(plant)
        self.plant, self.box = plant, box
        self._first: tuple[Array, System, Signals] | None = None
        self.given_sparse = False
        """Whether the user's own A is a sparse matrix."""

    def __call__(self, point: Array) -> System:
        if self._first is not None and np.array_equal(point, self._first[0]):
            return self._first[1]
        result = self.box.call(self.plant, point, "plant")
        try:
            system, signals = as_system(result)
        except (ReductionError, TypeError) as error:
            raise type(error)(f"plant at {self.box.describe(point)}: {error}") from None
        if self._first is None:
            self._first = point.copy(), system, signals
            self.given_sparse = isinstance(result, tuple | list) and scipy.sparse.issparse(
                result[0]
            )
        first_point, first, _ = self._first
        if _outline(system) != _outline(first):
            raise ReductionError(
                f"plant changes size or time base: it has {_outline(first)} at "
                f"{self.box.describe(first_point)}, but {_outline(system)} at "
                f"{self.box.describe(point)}. These must be the same on the whole range: leave out "
                "any value at which a leading coefficient vanishes."
            )
        return system

    @property
    def signals(self) -> Signals:
        if self._first is None:
            self(self.box.center)
        assert self._first is not None
        return self._first[2]


def _outline(system: System) -> str:
    outputs, inputs = system.D.shape
    return f"{system.order} states, {inputs} input(s), {outputs} output(s) and dt = {system.dt!r}"
