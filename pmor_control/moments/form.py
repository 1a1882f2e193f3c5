"""The paper's model, whose moment is exactly the approximate one."""

from collections.abc import Callable
from dataclasses import dataclass

from ..core.arrays import Array
from ..core.linalg.system import System
from ..core.records import record


@record("moment form")
@dataclass(frozen=True, eq=False)
class MomentForm:
    """``(S - G L, G, moment - D L, D)``. L has one row per input; the rest vary with the point."""

    S: Array
    L: Array
    G: Callable[[Array], Array]
    moment: Callable[[Array], Array]
    feedthrough: Callable[[Array], Array]
    dt: float

    @property
    def order(self) -> int:
        return len(self.S)

    def __call__(self, point: Array) -> System:
        G, D = self.G(point), self.feedthrough(point)
        return System(self.S - G @ self.L, G, self.moment(point) - D @ self.L, D, None, self.dt)
