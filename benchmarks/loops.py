"""Errors that matter in a loop, and the worst case."""

import control as ct
import numpy as np
import plants
from common import main, timed

import pmor_control as pmor

PS = np.append([0.5, 2], np.random.default_rng(0).uniform(0.5, 2, 23))


def response(system, omega):
    """From the eigenvalues, which are well conditioned in these plants."""
    poles, V = np.linalg.eig(system.A)
    states = np.linalg.solve(V, system.B) / (1j * omega[:, None] - poles)[:, :, None]
    return system.C @ V @ states + system.D


def sizes(values):
    return np.linalg.norm(values, 2, axis=(1, 2))


def gap(G, H):
    """The largest sine of an angle between the graphs of two responses."""
    identity = np.broadcast_to(np.eye(G.shape[2]), G.shape)
    first, second = (np.linalg.qr(np.hstack([M, identity]))[0] for M in (G, H))
    return sizes(first - second @ (second.conj().swapaxes(1, 2) @ first)).max()


def turns(G, H):
    """How often det(I + H* G) goes round 0; for two stable models it must not."""
    values = np.linalg.det(np.eye(G.shape[2]) + H.conj().swapaxes(1, 2) @ G)
    return abs(round(np.unwrap(np.angle(values))[-1] / np.pi))


def cd_player():
    """The gap, a relative error, and the static gain."""
    matrices, p_range = plants.cd_player(plants.data_folder())

    def plant(p):
        return ct.ss(*matrices(p)[:3], 0)

    omega = np.geomspace(1e-2, 1e6, 8000)
    family, seconds = timed(lambda: pmor.reduce(plant, p_range, tol=0.05, error="gap"))
    pairs = [(response(plant(p), omega), response(family[p], omega)) for p in PS]
    print(
        f"gap: order {family.order}, {seconds:.0f} s, estimate {family.error_estimate:.3f}, "
        f"found {max(gap(*pair) for pair in pairs):.3f}, turns {max(turns(*p) for p in pairs)}"
    )
    omega, options = np.geomspace(1, 1e4, 4000), {"error": "relative", "band": (1, 1e4)}
    family = pmor.reduce(lambda p: plant(p)[1, 1], p_range, tol=0.05, **options)
    found = max(
        np.abs(response(family[p], omega) / response(plant(p)[1, 1], omega) - 1).max() for p in PS
    )
    print(
        f"relative: order {family.order}, estimate {family.error_estimate:.3f}, found {found:.3f}"
    )
    family = pmor.reduce(plant, p_range, match=[0])
    gains = np.array([[plant(p).dcgain(), family[p].dcgain()] for p in PS]).swapaxes(0, 1)
    print(
        f"match: order {family.order}, {(sizes(gains[0] - gains[1]) / sizes(gains[0])).max():.0e}"
    )


def anemometer():
    """The time of each measure over that of the peak."""
    plant, p_range = plants.anemometer(plants.data_folder())
    times = {}
    for name, options in {
        "peak": {},
        "gap": {"error": "gap"},
        "relative": {"error": "relative", "band": (1, 1e4)},
        "weighted": {"input_weight": ct.tf([1, 100], [1, 0])},
        "match": {"match": [0]},
    }.items():
        family, times[name] = timed(lambda options=options: pmor.reduce(plant, p_range, **options))
        print(f"{name:9} order {family.order}, {times[name] / times['peak']:.2f}")


def worst_margin():
    """The building's least phase margin under a gain that moves with p, against 2000 members."""
    family = pmor.reduce(*plants.building(plants.data_folder()), order=12, coordinates="fixed")

    def metric(member):
        return -abs(ct.margin(member * ct.tf(3e4 * (2 + np.sin(7 * member.p)), [1, 20]))[1])

    found = pmor.worst_case(family, metric)
    least = -max(metric(family[p]) for p in np.linspace(0.5, 2, 2000))
    print(f"{found}; the grid has {least:.6g}, a ratio of {-found.value / least:.6f}")


if __name__ == "__main__":
    main(cd_player, anemometer, worst_margin)
