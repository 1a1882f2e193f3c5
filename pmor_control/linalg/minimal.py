"""Leave out the states of a dense system that its response does not show."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .balancing import Balanced
from .contour import Contour
from .modes import Part, all_modes, in_parallel, on_axis, with_exact_integrators
from .response import Response, gains, pole_span
from .system import System, split_at_minus_one

_HIDDEN = 1e-10
"""A mode that is not stable is hidden where it is this far below the gain at its own frequency.

Cancelling factors of a polynomial leave about 1e-13. An instability that is merely weak must stay.
"""


def visible(part: Part, whole: System, rounding: float) -> Part:
    """The modes of `part`, which are not stable, that show in the response of `whole`."""
    if not part.order:
        return part
    response = Response(whole)
    moving = [poles[np.abs(poles) > 1e8 * rounding] for poles in (part.poles, response.poles)]
    span = pole_span(moving[0] if moving[0].size else np.sort(np.abs(moving[1]))[:1], 5)
    contour = Contour.along(span, part.poles, 0.3, part.system)
    X, Y = contour.factors(part.system)
    U, sizes, Vt = np.linalg.svd((R := np.linalg.qr(Y.T, "r")) @ (S := np.linalg.qr(X.T, "r")).T)
    k = int((sizes > _HIDDEN * max(sizes[0], np.median(gains(response(contour.points))))).sum())
    if k == part.order:
        return part
    left, right = R.T @ U[:, :k] / np.sqrt(sizes[:k]), S.T @ Vt[:k].T / np.sqrt(sizes[:k])
    kept = all_modes(part.system.project(left, right))
    return Part(kept.system, part.left @ left @ kept.left, part.right @ right @ kept.right)


def without_hidden_instability(system: System, rounding: float) -> System:
    """`system` itself, or one without the modes that are neither stable nor seen."""
    image = system.continuous()
    modes = all_modes(image)
    stable, others = modes.split((modes.poles.real < 0) & ~on_axis(modes.poles, rounding))
    seen = visible(others, image, rounding)
    if seen is others:
        return system
    kept = in_parallel(with_exact_integrators(seen, rounding), replace(stable.system, D=image.D))
    return in_parallel(kept.discrete(system.dt), split_at_minus_one(system)[1])


def without_fast_modes(system: System, rate: float) -> System:
    """A continuous-time system, with its modes faster than `rate` replaced by their static gain."""
    modes = all_modes(system)
    slow, fast = (part.system for part in modes.split(np.abs(modes.poles) <= rate))
    return replace(slow, D=system.D - fast.C @ np.linalg.solve(fast.A, fast.B))


@dataclass(frozen=True, eq=False)
class Minimal:
    """A system's visible modes that are not stable, and the balanced states of the rest."""

    balanced: Balanced
    edge: System
    """The modes at z = -1."""
    rounding: float

    @classmethod
    def of(cls, system: System, rounding: float, weights: Array) -> Minimal:
        image = system.continuous()
        balanced = Balanced.of(image, rounding, weights)
        balanced = replace(balanced, others=visible(balanced.others, image, rounding))
        return cls(balanced, split_at_minus_one(system)[1], rounding)

    def order(self, level: float = 0.0) -> int:
        """How many states there are with a Hankel singular value above `level`."""
        stable = min(int((self.balanced.hsv > level).sum()), self.balanced.rank)
        return stable + self.balanced.others.order + self.edge.order

    @property
    def integrators(self) -> int:
        poles = self.balanced.others.poles
        return int((on_axis(poles, self.rounding) & (np.abs(poles) <= 1e8 * self.rounding)).sum())

    def system(self, order: int) -> System:
        """With `order` states, or fewer where it has no more."""
        kept = self.balanced.others.order
        image = self.balanced.reduced(max(order - self.edge.order, kept), self.rounding)
        return in_parallel(image.discrete(self.edge.dt), self.edge)
