import numpy as np
import pytest
from linear_plants import (
    interleaved,
    is_stable,
    peak_error,
    small_synthetic,
    synthetic_h2_error,
    synthetic_response,
)

import pmor_control as pmor

PAPER = np.logspace(0, 3.1, 16)
W = np.array([5.0, 50, 500])


def exact(p, w=W, states=60):
    return interleaved(synthetic_response(1j * w, p, states))


def fitted(**options):
    return pmor.BasisFunctionReducer(small_synthetic, (0.4, 1), frequencies=W, **options).reduce()


def test_the_papers_setting():
    family = pmor.BasisFunctionReducer(
        pmor.examples.synthetic,
        (0.1, 1),
        frequencies=PAPER,
        basis=pmor.PolynomialBasis(6),
        samples=np.linspace(0.1, 1, 10),
    ).reduce()
    for p in np.linspace(0.1, 1, 46):
        truth = exact(p, PAPER, 1000)
        assert np.linalg.norm(family.moment(p)[0] - truth) < 8e-3 * np.linalg.norm(truth)
        assert is_stable(family[p])


def test_the_defaults_on_the_benchmark():
    family = pmor.BasisFunctionReducer(
        pmor.examples.synthetic, (0.1, 1), frequencies=PAPER
    ).reduce()
    assert max(synthetic_h2_error(family[p], p) for p in (0.1, 0.13, 0.2, 0.55, 1)) <= 1e-2


@pytest.mark.parametrize(
    "basis",
    [
        None,
        pmor.PolynomialBasis(7),
        pmor.FourierBasis(9),
        pmor.RadialBasis(9),
        pmor.RadialBasis(9, kernel="multiquadric"),
        [lambda p, k=k: np.log(p) ** k for k in range(6)],
    ],
)
def test_every_basis_follows_the_moment(basis):
    family = fitted(basis=basis)
    for p in (0.4, 0.47, 0.83):
        np.testing.assert_allclose(family.moment(p)[0], exact(p), atol=2e-3 * abs(exact(p)).max())


@pytest.mark.parametrize("ridge", [0, 0.1, [0, 0.1, 5]])
def test_the_fit_is_the_ridge_solution(ridge):
    functions, samples = [lambda p: 1, lambda p: p, np.exp], np.linspace(0.4, 1, 7)
    design = np.array([[f(p) for f in functions] for p in samples])
    weights = np.linalg.solve(
        design.T @ design + np.diag(np.ones(3) * ridge), design.T @ [exact(p) for p in samples]
    )
    family = fitted(basis=functions, samples=samples, ridge=ridge)
    np.testing.assert_allclose(family.moment(0.5)[0], [1, 0.5, np.exp(0.5)] @ weights, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": pmor.PolynomialBasis(6), "samples": 4}, "sample"),
        ({"samples": [0.5, 2]}, "outside the range"),
        ({"basis": pmor.PolynomialBasis(3), "ridge": [1, 2]}, "ridge"),
        ({"ridge": -1}, "ridge"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(pmor.ReductionError, match=message):
        fitted(**options)


@pytest.mark.slow
def test_the_thermal_model(data_folder):
    from benchmarks.plants import thermal

    plant, box = thermal(data_folder)
    family = pmor.BasisFunctionReducer(plant, box, frequencies=np.logspace(-3, 6, 20)).reduce()
    assert family.order == 40 and family.certificate.proven
    for point in 10 ** np.random.default_rng(0).uniform(0, 4, (20, 3)):
        assert peak_error(plant(*point), family[point], np.logspace(-3, 6, 12)) <= 1e-2
