"""The last step of `reduce`: the least order that meets the tolerance, and its error."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...families.truncation import Truncation
from ...linalg.balancing import Balanced
from ...linalg.norms import EVERYWHERE, Reference
from ...linalg.system import System
from ...parallel import Workers

_MARGIN = 0.88
"""The share of the tolerance that may be used at the points, so that it holds between them."""

_VALIDATIONS = 4


@dataclass(frozen=True, eq=False)
class _Case:
    """One point, prepared so that any order can be tried there."""

    point: Array
    system: System
    balanced: Balanced
    reference: Reference

    def error(self, truncation: Truncation) -> float:
        if self.balanced.others.order > truncation.order:
            return np.inf
        member = truncation.member(self.system, self.balanced, self.point)
        return self.reference.error(member.continuous(), truncation.weights)


class OrderSearch:
    """Errors of `truncation`'s members. `reference` gives the response that they should have."""

    def __init__(
        self, truncation: Truncation, reference: Callable[[Array], Reference], workers: Workers
    ) -> None:
        # Artefacts must show as errors here, not as warnings.
        self._truncation = replace(truncation, plant_is_stable=False)
        self._reference, self._workers, self._box = reference, workers, truncation.model.box

    def estimate(self, order: int, seed: int = 0) -> tuple[float, Array]:
        """The worst error on the faces and inside the range, at fresh points, and where it is."""
        box, truncation = self._box, replace(self._truncation, order=order)
        inside = box.scatter(4 + 4 * box.dim, seed=20 + seed)
        # Errors tend to peak at the corners, which were used, so go just inside them.
        corners = (box.corners()[:16] == box.high) * (1 - 2e-3) + 1e-3
        points = np.vstack([inside, box.spread(corners)])

        def error(point: Array) -> float:
            return _Case(point, *truncation.balance(point), self._reference(point)).error(
                truncation
            )

        errors = self._workers.map(error, points, "Validating")
        return max(errors), points[int(np.argmax(errors))]

    def least_order(self, tol: float, spent: float, more_points: Array) -> tuple[int, float]:
        """The order and its estimate, where the intermediate models have used `spent` of `tol`."""
        box, size = self._box, self._truncation.model.order
        count = int(np.clip(5e7 / size**3, 8, 28) * np.sqrt(box.dim))
        cases = self._cases(np.vstack([box.survey(count, seed=13), more_points]))
        target = max(_MARGIN * tol - spent, min(spent, tol / 2), 1e-13)
        order = max(self._lower_bound(case, target) for case in cases)
        for attempt in range(_VALIDATIONS):
            order, errors = self._first_passing(cases, order, target)
            for width in (0.5, 0.15):
                cases += self._cases(self._around(cases, errors, width / count ** (1 / box.dim)))
                order, errors = self._first_passing(cases, order, target)
            estimate, worst = self.estimate(order, attempt)
            if estimate <= max(0.95 * tol - spent / 2, 2 * spent) or max(errors) > target:
                break
            cases += self._cases(worst[None])
        return order, estimate

    def _cases(self, points: Array) -> list[_Case]:
        truncation = self._truncation

        def prepare(point: Array) -> _Case:
            system, balanced = truncation.balance(point)
            own = Reference(system.continuous(), truncation.band, truncation.rounding)
            return _Case(point, system, balanced, own)

        return self._workers.map(prepare, points, "Choosing the order")

    def _lower_bound(self, case: _Case, target: float) -> int:
        """No model errs by less than the first Hankel singular value that it leaves out."""
        level = target * case.reference.peak(self._truncation.weights)
        needed = (case.balanced.hsv > level).sum() if self._truncation.band == EVERYWHERE else 0
        return max(case.balanced.others.order + int(needed), 1)

    def _first_passing(
        self, cases: list[_Case], order: int, target: float
    ) -> tuple[int, list[float]]:
        """The first order from `order` on that meets `target`, or the last that is any use."""
        most = max(case.balanced.others.order + case.balanced.rank for case in cases)
        most = self._truncation.model.order if self._truncation.one_sided else most
        hardest = cases[0]
        while True:
            truncation = replace(self._truncation, order=order)
            if order >= most or hardest.error(truncation) <= target:
                errors = [case.error(truncation) for case in cases]
                if order >= most or max(errors) <= target:
                    return order, errors
                hardest = cases[int(np.argmax(errors))]
            order += 1

    def _around(self, cases: list[_Case], errors: list[float], width: float) -> Array:
        """Points on either side of the worst ones, in case the error peaks between the samples."""
        box = self._box
        worst = box.fractions(np.array([cases[k].point for k in np.argsort(errors)[-2:]]))
        steps = width * np.vstack([np.eye(box.dim), -np.eye(box.dim)])
        near = (worst[:, None] + steps).reshape(-1, box.dim)
        return box.spread(near[((near > 0) & (near < 1)).all(axis=1)])
