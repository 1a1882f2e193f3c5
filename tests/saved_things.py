"""What the fixtures of each format pin down. It runs with every released version."""

import control as ct
import numpy as np

import pmor_control as pmor


def matrices(member):
    return np.block([[member.A, member.B], [member.C, member.D]])


def values(family):
    """Numbers that pin a member down, whatever its state coordinates."""
    member = family[1.3]
    if "fixed coordinates" in getattr(family, "report", ""):
        lpv, state = family.lpv(), family.to_reduced([1.0, -1.0])
        signals = lpv.output(0, state, [2, 1.3]), lpv.dynamics(0, state, [2, 1.3])
        return np.hstack([signals[0], family.to_full(signals[1], 1.3)])
    if isinstance(member, pmor.ReducedStateSpace):
        return np.append(np.ravel(member([0.5j, 3j])).view(float), family.moment(1.3))
    state = np.linspace(0.7, 0.6, family.order)
    return np.append(member.output(0, state, [0]), member.dynamics(0, state, [0.3]))


def lags(p):
    return ct.tf(4, np.poly([-p, -4]))


def cubic(p):
    return ct.nlsys(lambda t, x, u, params: u - 4 * p * x - x**3, states=1, inputs=1, outputs=1)


CACHED = {
    "linear cache": lambda folder: pmor.DataDrivenReducer(
        lags, (1, 2), frequencies=[1, 3], samples=[1, 1.25, 1.5, 2], window=(32, 64),
        snapshots=33, cache=folder,
    ).reduce(),
    "nonlinear cache": lambda folder: pmor.NonlinearReducer(
        cubic, (1, 2), frequencies=[2], amplitudes=[1], basis=pmor.PolynomialBasis(3),
        samples=[1, 1.25, 1.5, 2], window=(8, 16), snapshots=65, cache=folder, n_jobs=1,
    ).reduce(),
}  # fmt: skip
