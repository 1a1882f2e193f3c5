"""Public benchmark models, each with a parameter. Each model is (factory, p_range).

The files are in the folder that PMOR_DATA names; docs/benchmarks.md says where they come from.
"""

import os
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.io import loadmat
from scipy.sparse.linalg import splu

import pmor_control as pmor


def data_folder() -> Path:
    folder = os.environ.get("PMOR_DATA", "")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("Set PMOR_DATA to the folder of benchmark data.")
    return Path(folder)


def direct_response(matrices: tuple, omega: np.ndarray) -> np.ndarray:
    """The response of (A, B, C, E) by a sparse LU at each frequency: (omega, outputs, inputs)."""
    A, B, C, E = matrices
    A, E = map(scipy.sparse.csc_array, (A, scipy.sparse.eye_array(A.shape[0]) if E is None else E))
    ordering = "MMD_AT_PLUS_A" if A.shape[0] > 2000 else "COLAMD"
    return np.array([C @ splu(1j * w * E - A, ordering).solve(B + 0j) for w in omega])


def synthetic_response(omega: np.ndarray, p: float) -> np.ndarray:
    """The paper's benchmark in closed form."""
    b = np.linspace(10, 1e3, 500)
    s = 1j * omega[:, None] + p * b
    return (2 * s / (s**2 + b**2)).sum(axis=1)


def synthetic(folder: Path):
    """The damping of the paper's benchmark, which needs no file."""
    return pmor.examples.synthetic, (0.1, 1)


def _struct(path: Path):
    return loadmat(path, squeeze_me=True, struct_as_record=False)["sys"]


def thermal(folder: Path):
    """Three film coefficients."""
    s = _struct(folder / "T2DAL_BCI.mat")

    def plant(top: float, bottom: float, side: float):
        return s.A[3] - top * s.A[0] - bottom * s.A[1] - side * s.A[2], s.B, s.C, 0, s.E

    return plant, dict.fromkeys(["top", "bottom", "side"], (1, 1e4))


def anemometer(folder: Path):
    """The speed of the flow."""
    s = _struct(folder / "anemometer_1p.mat")
    return (lambda p: ((1 - p) * s.A[0] + p * s.A[1], s.B, s.C, 0, s.E)), (0, 1)


def _dense(path: Path) -> list[np.ndarray]:
    found = pmor.read_matrices(path)
    return [scipy.sparse.csr_array(found[name]).toarray() for name in "ABC"]


def building(folder: Path):
    """A factor on the damping."""
    A, B, C = _dense(folder / "slicot" / "building.mat")
    damping = np.zeros_like(A)
    damping[24:, 24:] = A[24:, 24:]
    return (lambda p: (A + (p - 1) * damping, B, C)), (0.5, 2)


def cd_player(folder: Path):
    """A factor on the damping."""
    A, B, C = _dense(folder / "slicot" / "CDplayer.mat")
    return (lambda p: ((A - A.T) / 2 + p * (A + A.T) / 2, B, C)), (0.5, 2)


def wind_farm(folder: Path):
    """The gain of a feedback loop, relative to the inverse of the farm's peak gain."""
    A, B, C = _dense(folder / "wind_farm_20wtg_ABCD.mat")
    return (lambda p: (A - p / 3.87e8 * B @ C, B, C)), (-0.3, 0.3)


def rail(folder: Path):
    """A shift of the poles."""
    m = pmor.read_matrices(folder / "rail_1357.mat")
    return (lambda p: (m["A"] - p * m["E"], m["B"], m["C"], 0, m["E"])), (0, 2e-5)
