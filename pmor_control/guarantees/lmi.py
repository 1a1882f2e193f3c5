"""A polynomial X(p) from linear matrix inequalities, through PICOS. For small plants."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Array
from ..core.functions.features import Polynomials, combine
from .riccati import NoSolutionError, RegularProblem

_LARGEST_RATIO = 1e3  # bounds X, and leaves the solver's eight digits five


def solve_lmis(
    problem: Callable[[Array], RegularProblem], features: Polynomials, points: Array, guess: Array
) -> Callable[[Array], Array]:
    """X as a function of a point, with the largest margin at `points`.

    The unknown enters only where the inequality leaves X free, so there are no equality
    constraints and a strict solution can exist. `guess` is a matrix of about X's size.
    """
    import picos

    n, size = len(guess), np.linalg.norm(guess, 2)
    terms = [picos.SymmetricVariable(f"X{k}", n) for k in range(len(features.degrees))]
    margin, task = picos.RealVariable("margin"), picos.Problem()
    for point, weights in zip(points, features.values(points), strict=True):
        here = problem(point)
        X = picos.sum([float(weight) * term for weight, term in zip(weights, terms, strict=True)])
        P, V = (picos.Constant(here.directions @ M) for M in (here.P, here.V))
        change, M = P.T * X * V, picos.Constant(here.M / size)
        task += M - change - change.T >> margin * picos.I(len(here.M))
        task += X >> margin * picos.I(n)
        task += picos.trace(X) <= n * _LARGEST_RATIO
    task.set_objective("max", margin)
    try:
        task.solve(solver="cvxopt", primals=None, duals=False)
    except (picos.SolutionFailure, ArithmeticError, ValueError) as error:
        raise NoSolutionError from error
    if margin.value is None or margin.value <= 0:
        raise NoSolutionError
    coefficients = size * np.array([np.reshape(term.np, (n, n)) for term in terms])

    def storage(point: Array) -> Array:
        here, X = problem(point), combine(features.values(point[None])[0], coefficients)
        return here.storage(here.directions.T @ X @ here.directions)

    return storage
