"""Finite elements and light damping, on one thread: python benchmarks/structures.py [part]."""

import cProfile
import pstats
from functools import partial

import numpy as np
import plants
from common import best_times, main, process_megabytes, timed
from meshes import Bar, Plate
from scipy.sparse.linalg import eigsh, splu
from threadpoolctl import threadpool_limits

import pmor_control as pmor
from pmor_control.core.linalg.cholesky import Cholesky


def direct(bar, p, omega):
    M, D, K = bar.matrices(p)
    how = {"diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
    factors = (splu((K + 1j * w * D - w * w * M).tocsc(), "MMD_AT_PLUS_A", **how) for w in omega)
    return np.array([bar.C @ lu.solve(bar.B + 0j) for lu in factors])


def frequencies(member, more):
    """The member's resonances, and `more` beyond them."""
    poles = member.poles()
    return np.append(np.sort(poles.imag[poles.imag > 0]), np.geomspace(1e4, 8e4, more))


def solids():
    """reduce on the bar, beside eigsh for 20 modes and one Cholesky factorisation"""
    for cells, rounds, ps in (((50, 10, 5), 3, (0.5, 0.8, 2)), ((80, 16, 8), 1, (0.8,))):
        bar, found = Bar(*cells), []
        M, _, K = bar.matrices(1)
        ours, modes, factor = best_times(
            lambda bar=bar, found=found: found.append(pmor.reduce(bar, n_jobs=1)),
            partial(eigsh, K, 20, M, sigma=0),
            lambda K=K: Cholesky().solver(K),
            rounds=rounds,
        )
        family, errors = found[0], []
        for p in ps:
            exact = direct(bar, p, omega := frequencies(family[p], 2 * rounds))
            errors.append(abs(family[p](1j * omega) - exact).max() / abs(exact).max())
        print(
            f"  {K.shape[0]}: order {family.order}, error {max(errors):.1e} (estimate "
            f"{family.error_estimate:.1e}), proven {family.certificate.proven}; {ours:.1f} s, "
            f"{ours / modes:.1f} eigsh ({modes:.1f} s), {ours / factor:.0f} factorisations"
        )


def peers():
    """at one p of the small bar and order 8: modal truncation, and pyMOR's SOR-IRKA and SOBT"""
    from pymor.core.logger import set_log_levels
    from pymor.models.iosys import SecondOrderModel
    from pymor.reductors.sobt import SOBTpReductor
    from pymor.reductors.sor_irka import SORIRKAReductor

    set_log_levels({"pymor": "ERROR"})
    bar = Bar(50, 10, 5)
    (M, D, K), member = bar.matrices(0.8), pmor.reduce(bar)[0.8]
    exact = direct(bar, 0.8, omega := frequencies(member, 12))
    model = SecondOrderModel.from_matrices(M, D, K, bar.B[:, None], bar.C[None])

    def modal():
        squares, V = eigsh(K, 20, M, sigma=0)
        residues = (bar.C @ V) * (bar.B @ V)
        kept = np.argsort(-abs(residues) / (np.sqrt(squares) * (20 + 1e-6 * squares)))[:4]
        s, squares = 1j * omega[:, None], squares[kept]
        return (residues[kept] / (s * s + s * (20 + 1e-6 * squares) + squares)).sum(axis=1)

    def by(reduce):
        return reduce().transfer_function.freq_resp(omega).ravel()

    print(f"  pmor.reduce: error {abs(member(1j * omega) - exact).max() / abs(exact).max():.1e}")
    for name, work in {
        "the 4 strongest of 20 modes": modal,
        "SOR-IRKA": partial(by, lambda: SORIRKAReductor(model).reduce(4, maxit=10)),
        "SOBT": partial(by, lambda: SOBTpReductor(model).reduce(4)),
    }.items():
        values, seconds = timed(work)
        error = abs(values - exact).max() / abs(exact).max()
        print(f"  {name}: error {error:.1e}, {seconds:.1f} s", flush=True)


def largest():
    """117,000 degrees of freedom"""
    bar, profile = Bar(120, 24, 12), cProfile.Profile()
    family, seconds = timed(lambda: profile.runcall(pmor.reduce, bar, n_jobs=1))
    inside = sum(row[2] for key, row in pstats.Stats(profile).stats.items() if "cholmod" in key[2])
    print(
        f"  order {family.order}, estimate {family.error_estimate:.1e}; {seconds:.0f} s, "
        f"{inside / seconds:.0%} in CHOLMOD; {process_megabytes():.0f} MB with the assembly"
    )


def conductivities():
    """16 parameters beside 4, checked at 100 random corners"""
    both, found, rng = [Plate(2), Plate(4)], {}, np.random.default_rng(0)
    times = best_times(
        *(lambda p=plate: found.update({p: pmor.reduce(p, n_jobs=1)}) for plate in both), rounds=2
    )
    omega = np.append(0, np.geomspace(0.1, 1e4, 21))
    for plate, seconds in zip(both, times, strict=True):
        errors = []
        for corner in np.unique(rng.choice([0.1, 10], (100, len(plate.terms))), axis=0):
            A, B, C, _, E = plate(**dict(zip(plate.p_range, corner, strict=True)))
            exact = plants.direct_response((A, B, C, E), omega)
            miss = found[plate][corner](1j * omega).transpose(2, 0, 1) - exact
            errors.append(np.linalg.norm(miss, axis=1).max() / np.linalg.norm(exact, axis=1).max())
        print(
            f"  {len(plate.terms)}: order {found[plate].order}, error {max(errors):.1e}, "
            f"{seconds:.1f} s, {seconds / times[0]:.1f} times"
        )


def light():
    """the synthetic benchmark with 10,000 states on [0.02, 1], against its closed form"""
    plant = partial(pmor.examples.synthetic, states=10_000)
    family, seconds = timed(lambda: pmor.reduce(plant, (0.02, 1), n_jobs=1))
    omega, b, errors = np.geomspace(1, 1e4, 3000), np.linspace(10, 1e3, 5000), []
    for p in np.geomspace(0.02, 1, 30):
        s = 1j * omega[:, None] + p * b
        exact = (2 * s / (s * s + b * b)).sum(axis=1)
        errors.append(abs(family[p](1j * omega) - exact).max() / abs(exact).max())
    print(f"  order {family.order}, error {max(errors):.1e}, {seconds:.0f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(solids, peers, conductivities, light, largest)
