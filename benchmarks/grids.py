"""Two public grids of linearisations, as given and in unrelated coordinates."""

import control as ct
import numpy as np
import scipy.linalg
from common import main, timed
from plants import data_folder
from scipy.optimize import brentq

import pmor_control as pmor


def unrelated(model, rng, extra=0):
    """The same response, in random states of which `extra` are not seen."""
    A = scipy.linalg.block_diag(model.A, -np.diag(rng.uniform(0.5, 5, extra)))
    B = np.vstack([model.B, rng.standard_normal((extra, model.ninputs))])
    # A Gaussian T, with a condition number of thousands, would round the turbine's response away.
    T = np.linalg.qr(rng.standard_normal(A.shape))[0] * rng.uniform(0.3, 3, len(A))
    C = np.pad(model.C, ((0, 0), (0, extra)))
    return ct.ss(np.linalg.solve(T, A @ T), np.linalg.solve(T, B), C @ T, model.D)


def error(model, member, omega):
    exact, found = (
        s.C @ np.linalg.solve(1j * omega[:, None, None] * np.eye(s.nstates) - s.A, s.B) + s.D
        for s in (model, member)
    )
    miss, size = (np.linalg.norm(H, 2, axis=(1, 2)).max() for H in (exact - found, exact))
    return miss / size


def reduced(ps, models, **options):
    grid, first = timed(lambda: pmor.GridPlant(ps, models))
    family, second = timed(lambda: pmor.reduce(grid, **options))
    print(f"{grid}\n  {first:.1f} s for the grid, {second:.1f} s for order {family.order}")
    return family


def turbine():
    """The floating turbine, scaled."""
    data = np.load(data_folder() / "grids" / "floating_turbine.npz")
    wind, u, y = data["wind"], data["input_scale"], data["output_scale"][:, None]
    matrices = zip(*(data[name] for name in "ABCD"), strict=True)
    models = [ct.ss(A, B * u, C / y, D * u / y) for A, B, C, D in matrices]
    omega, rng = np.geomspace(0.003, 20, 600), np.random.default_rng(0)
    family = reduced(wind, models, tol=1e-2)
    print(
        f"  at all speeds: {max(error(models[k], family[wind[k]], omega) for k in range(20)):.1e}"
    )
    some = [unrelated(model, rng, k % 3 * 2) for k, model in enumerate(models[9::2])]
    family = reduced(wind[9::2], some, tol=1e-2)
    errors = [error(models[k], family[wind[k]], omega) for k in range(10, 20, 2)]
    print(f"  at the speeds left out: {max(errors):.1e}")


def aircraft():
    """The flexible aircraft, in unrelated coordinates."""
    data = np.load(data_folder() / "grids" / "flutter.npz")
    speed, models = data["speed"], [ct.ss(*(data[name][k] for name in "ABCD")) for k in range(41)]
    omega, rng = np.geomspace(1, 1000, 1000), np.random.default_rng(0)
    for step in (5, 2):
        family = reduced(speed[::step], [unrelated(model, rng) for model in models[::step]])
        flutter = brentq(lambda v, family=family: family[v].poles().real.max(), 32, 35)
        errors = [error(models[k], family[speed[k]], omega) for k in range(41) if k % step]
        print(f"  flutter at {flutter:.4f} m/s; median error left out {np.median(errors):.1e}")


if __name__ == "__main__":
    main(turbine, aircraft)
