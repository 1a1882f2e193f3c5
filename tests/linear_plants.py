"""Linear plants, and measurements of them that share no code with the package."""

import control as ct
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import splu

import pmor_control as pmor


def matrices(system):
    """(A, B, C, D, E, dt) of whatever a factory returns."""
    if not isinstance(system, tuple):
        s = ct.ss(system)
        return s.A, s.B, s.C, s.D, np.eye(s.nstates), float(s.dt or 0)
    A, B, C, D, E = (*system, None, None)[:5]
    n = A.shape[0]
    B, C = (M.toarray() if scipy.sparse.issparse(M) else np.asarray(M, float) for M in (B, C))
    B, C = B.reshape(n, -1), C.reshape(-1, n)
    if E is None:
        E = scipy.sparse.eye_array(n) if scipy.sparse.issparse(A) else np.eye(n)
    return A, B, C, np.zeros((len(C), B.shape[1])) + (0 if D is None else D), E, 0.0


def transfer(system, points):
    """By direct solves, shape (points, outputs, inputs)."""
    A, B, C, D, E, _ = matrices(system)
    if scipy.sparse.issparse(A):
        A, E = A.tocsc(), scipy.sparse.csc_array(E)
        return np.array([C @ splu(s * E - A).solve(B + 0j) + D for s in points + 0j])
    return np.array([C @ np.linalg.solve(s * E - A, B) + D for s in points])


def response(system, omega):
    dt, w = matrices(system)[5], np.asarray(omega, float)
    return transfer(system, np.exp(1j * w * dt) if dt else 1j * w)


def peak(values):
    return np.linalg.norm(values, 2, axis=(1, 2)).max()


def peak_error(plant, member, omega):
    exact = response(plant, omega)
    return peak(exact - response(member, omega)) / peak(exact)


def state_space(system):
    A, B, C, D, E, dt = matrices(system)
    A, E = (M.toarray() if scipy.sparse.issparse(M) else M for M in (A, E))
    return ct.ss(np.linalg.solve(E, A), np.linalg.solve(E, B), C, D, dt)


def transformed(plant, T):
    """`plant` in the states T x."""
    inverse = np.linalg.inv(T)

    def factory(*values, **named):
        s = state_space(plant(*values, **named))
        return ct.ss(T @ s.A @ inverse, T @ s.B, s.C @ inverse, s.D, s.dt)

    return factory


def is_stable(member):
    poles = np.linalg.eigvals(member.A)
    return np.abs(poles).max() < 1 if member.dt else poles.real.max() < 0


def passivity_margin(member):
    """The least eigenvalue of H + H* over the largest gain, on a grid with every resonance."""
    poles, V = np.linalg.eig(member.A)
    sizes = np.abs(poles)
    omega = np.append(np.geomspace(sizes.min() / 100, sizes.max() * 100, 400), np.abs(poles.imag))
    H = (member.C @ V / (1j * omega[:, None, None] - poles)) @ np.linalg.solve(V, member.B)
    H = H + member.D
    return np.linalg.eigvalsh(H + H.conj().swapaxes(1, 2)).min() / peak(H)


def synthetic_poles(p, states=1000):
    b = np.linspace(10, 1e3, states // 2)
    return np.concatenate([(-p + 1j) * b, (-p - 1j) * b])


def synthetic_response(s, p, states=1000):
    return (1 / (np.asarray(s)[:, None] - synthetic_poles(p, states))).sum(axis=1)


def synthetic_h2_error(member, p):
    """In closed form, from the poles of the plant, whose residues are all 1."""
    poles = synthetic_poles(p)
    full = synthetic_response(-poles, p).sum().real
    cross = transfer(member, -poles[:500]).sum().real * 2
    P = scipy.linalg.solve_continuous_lyapunov(member.A, -member.B @ member.B.T)
    return np.sqrt(abs(full - 2 * cross + (member.C @ P @ member.C.T).item()) / full)


def interleaved(values):
    """Complex values as [Re, Im, Re, Im, ...]."""
    return np.column_stack([values.real, values.imag]).ravel()


def small_synthetic(p):
    return pmor.examples.synthetic(p, states=60)


def random_stable(seed, n=24, inputs=1, outputs=1, damping=1):
    """A plant for p in [0.5, 2] that is stable, though the identity is no storage for it."""
    rng = np.random.default_rng(seed)
    J, J1, R, T = rng.standard_normal((4, n, n))
    J, J1, R = J - J.T, 0.1 * (J1 - J1.T), damping * (R @ R.T / n + 0.3 * np.eye(n))
    B, C = rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n))
    T = T + 2 * np.eye(n)
    return transformed(lambda p: ct.ss(J + p * (J1 - R), B, C, 0), T)


def random_passive(seed, n=30, ports=1):
    """A port-Hamiltonian plant for p in [0.5, 2], in random coordinates."""
    rng = np.random.default_rng(seed)
    J, J1, R, T = rng.standard_normal((4, n, n))
    J, J1, R = J - J.T, 0.1 * (J1 - J1.T), R @ R.T / n + 0.1 * np.eye(n)
    B = rng.standard_normal((n, ports))
    return transformed(lambda p: ct.ss(J + p * (J1 - R), B, B.T, 0), T)


def rod(n, shift):
    """The heat equation on [0, 1], with its poles at ``shift(p) - (k pi)^2``; sparse."""
    K = (n + 1) ** 2 * scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    B, C = n * np.eye(n, 1, -(n // 3)), np.eye(1, n, 2 * n // 3)
    return lambda *p, **named: (K + shift(*p, **named) * scipy.sparse.eye_array(n), B, C)


def free_chain(n, damping, output):
    """Masses and springs that nothing holds, with the force on the first and one position out."""
    K = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    K[0, 0] = K[-1, -1] = 1
    K, M = 100 * K.tocsr(), scipy.sparse.eye_array(n)
    return lambda p: pmor.second_order(M, damping * p * K, K, np.eye(n, 1), np.eye(1, n, output))


def bar(cells=(16, 3, 2), free=False):
    """An aluminium bar of hexahedra: K of its root and of the rest, M, a force, and a sensor.

    Also returns the clamped unknowns, which are left in the matrices where it is `free`.
    """
    import skfem
    from skfem.helpers import dot
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    sides = zip((0.3, 0.05, 0.03), cells, strict=True)
    mesh = skfem.MeshHex.init_tensor(*(np.linspace(0, size, k + 1) for size, k in sides))
    element, root = skfem.ElementVector(skfem.ElementHex1()), mesh.p[0, mesh.t].mean(axis=0) < 0.1
    whole, *parts = (
        skfem.Basis(mesh, element, intorder=2, elements=np.flatnonzero(part))
        for part in (root | ~root, root, ~root)
    )
    matrices = [linear_elasticity(*lame_parameters(70e9, 0.3)).assemble(part) for part in parts]
    matrices.append(skfem.BilinearForm(lambda u, v, _: 2700 * dot(u, v)).assemble(whole))
    clamped = np.isin(np.arange(whole.N), whole.get_dofs(lambda x: x[0] < 1e-9).all())
    kept = np.ones(whole.N, dtype=bool) if free else ~clamped
    nodes = [
        ((mesh.p.T - x) ** 2).sum(axis=1).argmin() for x in ([0.3, 0.05, 0.03], [0.2, 0, 0.03])
    ]
    signals = [1.0 * (np.arange(whole.N) == whole.nodal_dofs[2, node])[kept] for node in nodes]
    return *(scipy.sparse.csr_array(M)[kept][:, kept] for M in matrices), *signals, clamped
