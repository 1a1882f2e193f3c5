import numpy as np
import pytest
import scipy.linalg
from linear_plants import (
    interleaved,
    is_stable,
    random_stable,
    rod,
    small_synthetic,
    synthetic_h2_error,
    transfer,
)

import pmor_control as pmor

PAPER = np.logspace(0, 3.1, 50)


@pytest.fixture(scope="module")
def paper():
    return pmor.SeriesExpansionReducer(
        pmor.examples.synthetic, (0.1, 1), frequencies=PAPER
    ).reduce()


@pytest.mark.parametrize("p", [0.1, 0.3, 0.55, 1])
def test_the_papers_setting(paper, p):
    b = np.linspace(10, 1e3, 500)
    b, s = np.append(b, b), 1j * PAPER[:, None]
    gap = s + 0.55 * b - 1j * b * np.repeat([1, -1], 500)
    taylor = sum((-b * (p - 0.55)) ** k / gap ** (k + 1) for k in range(4)).sum(axis=1)
    np.testing.assert_allclose(paper.moment(p)[0], interleaved(taylor), rtol=0, atol=1e-8)
    assert paper.order == 100 and paper.certificate.proven and is_stable(paper[p])
    assert synthetic_h2_error(paper[p], p) <= 2e-2


@pytest.mark.parametrize("terms", [1, 2, 3, 4])
def test_the_error_falls_with_the_power_of_the_terms_for_any_smooth_plant(terms):
    A, B, C = small_synthetic(0.5)

    def plant(a, b):
        E = (1 + a * b) * np.eye(60)
        return A.toarray() - 20 * np.sin(a) * np.eye(60), B * np.exp(b), C / (1 + a), a**2, E

    box, center = {"a": (0.2, 0.4), "b": (0.5, 0.7)}, np.array([0.25, 0.6])
    family = pmor.SeriesExpansionReducer(
        plant, box, frequencies=[5, 50], terms=terms, center=center
    ).reduce()

    def error(step):
        point = center + step * np.array([1, -0.7])
        exact = interleaved(transfer(plant(*point), np.array([5j, 50j]))[:, 0, 0])
        return np.linalg.norm(family.moment(point)[0] - exact)

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(terms, abs=0.1)


def test_a_diverging_series_warns():
    with pytest.warns(pmor.ReductionWarning, match="does not converge"):
        pmor.SeriesExpansionReducer(
            rod(50, lambda p: -p), (0, 100), frequencies=[1], center=1
        ).reduce()


def test_the_moment_form_has_the_papers_gain_at_the_centre():
    plant, Q = random_stable(1), np.diag(np.arange(1.0, 25))
    family = pmor.SeriesExpansionReducer(
        plant, (0.9, 1.1), frequencies=[1, 4], form="moment", lyapunov_weight=Q, regularization=0
    ).reduce()
    s, S, L = plant(1.0), family.generator.S, family.generator.L
    Pi = scipy.linalg.solve_sylvester(s.A, -S, -s.B @ L)
    X = scipy.linalg.solve_continuous_lyapunov(s.A.T, -Q)
    G = np.linalg.solve(Pi.T @ X @ Pi, Pi.T @ X @ s.B)
    np.testing.assert_allclose(family[1.0].B, G, rtol=1e-6)
    np.testing.assert_allclose(family[1.0].A, S - G @ L, atol=1e-6)
