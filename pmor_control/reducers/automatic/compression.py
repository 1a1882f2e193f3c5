"""The second step of `reduce`: shrink the stand-in, so that members come quickly."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...families.truncation import Truncation
from ...linalg.balancing import Balanced
from ...linalg.modes import on_axis
from ...linalg.norms import Reference
from ...linalg.system import System
from ...parallel import Workers
from ...plants.parametric import ParametricSystem

_KEPT_WEIGHT = 100.0
_GROWTH = 1.12
_ROUNDS = 3


def compressed(
    truncation: Truncation,
    balancings: list[tuple[System, Balanced]],
    reference: Callable[[Array], Reference],
    accuracy: float,
    galerkin: bool,
    workers: Workers,
) -> tuple[ParametricSystem, float]:
    """A smaller model within `accuracy` of the present one, if one is found, and its error.

    Its bases are the balanced directions that matter most over all of `balancings`. Where the
    model's E is a storage matrix, `galerkin` keeps it one.
    """
    model, box = truncation.model, truncation.model.box
    galerkin = galerkin or model.E is not None
    points = list(box.survey(3 * box.dim, seed=12))
    references = workers.map(reference, points)
    plain = replace(truncation, one_sided=False)

    def error(small: ParametricSystem, k: int) -> float:
        system = small.at(points[k]).continuous()
        found = references[k].error(system, truncation.weights)
        if found <= accuracy and not galerkin and not truncation.negligible:
            poles = np.concatenate([references[k].poles, references[k].marginal_poles])
            same = _census(poles, truncation.rounding) == _census(
                np.linalg.eigvals(system.A), truncation.rounding
            )
            return found if same else np.inf
        return found

    for _ in range(_ROUNDS):
        left, right, sizes = _joint_bases(balancings, galerkin, accuracy)
        k = max(int((sizes > 10 * accuracy).sum()), truncation.order, 2)
        ranking, enough = list(range(len(points))), int((sizes > 0.01 * accuracy).sum())
        while k <= min(0.9 * model.order, len(sizes), max(enough, truncation.order) + 4):
            small = model.project(left[:, :k], right[:, :k], model.E is None)
            errors = [error(small, ranking[0])]
            if errors[0] <= accuracy:
                errors += workers.map(lambda j, small=small: error(small, j), ranking[1:])  # type: ignore[misc]
                if max(errors) <= accuracy:
                    return small, max(errors)
                ranking = [ranking[j] for j in np.argsort(errors)[::-1]]
            k = int(k * _GROWTH) + 1
        if k > 0.9 * model.order:
            break
        balancings = balancings + workers.map(plain.balance, [points[j] for j in ranking[:4]])
    return model, 0.0


def _census(poles: Array, rounding: float) -> tuple[int, int]:
    """How many poles are on the axis, and how many beyond it."""
    marginal = on_axis(poles, rounding)
    return int(marginal.sum()), int(((poles.real > 0) & ~marginal).sum())


def _joint_bases(
    balancings: list[tuple[System, Balanced]], galerkin: bool, accuracy: float
) -> tuple[Array, Array, Array]:
    """W and V with W'V = I, and a measure of the relative error that each column removes."""
    lefts, rights = [], []
    for system, balanced in balancings:
        top = balanced.hsv.max(initial=0) or 1.0
        k = int((balanced.hsv > 1e-3 * accuracy * top).sum())
        left, right = (
            np.hstack([_KEPT_WEIGHT * kept, frame @ directions[:, :k] / np.sqrt(top)])
            for kept, frame, directions in (
                (balanced.others.left, balanced.stable.left, balanced.left),
                (balanced.others.right, balanced.stable.right, balanced.right),
            )
        )
        lefts.append(left if system.E is None else np.linalg.solve(system.E.T, left))
        rights.append(right)
    if galerkin:
        both = np.hstack([block / np.linalg.norm(block, 2) for block in lefts + rights])
        V, sizes, _ = np.linalg.svd(both, full_matrices=False)
        return V, V, sizes**2
    sight, reach = (np.linalg.qr(np.hstack(blocks).T, mode="r").T for blocks in (lefts, rights))
    U, sizes, Vt = np.linalg.svd(sight.T @ reach)
    k = int((sizes > 1e-15 * sizes[0]).sum())
    root = np.sqrt(sizes[:k])
    return sight @ U[:, :k] / root, reach @ Vt[:k].T / root, sizes[:k]
