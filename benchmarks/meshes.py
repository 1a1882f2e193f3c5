"""Finite-element plants, assembled by scikit-fem."""

import numpy as np
import scipy.sparse
import skfem
from skfem.helpers import dot
from skfem.models import elasticity, poisson

import pmor_control as pmor


def _on(form, mesh, element, cells, kept):
    basis = skfem.Basis(mesh, element, intorder=2, elements=np.flatnonzero(cells))
    return scipy.sparse.csc_array(form.assemble(basis))[kept][:, kept]


class Bar:
    """An aluminium cantilever of 300 by 60 by 30 mm. p scales the stiffness of its first third."""

    p_range = (0.5, 2)

    def __init__(self, *cells: int) -> None:
        edges = [np.linspace(0, x, n + 1) for x, n in zip((0.3, 0.06, 0.03), cells, strict=True)]
        mesh, element = skfem.MeshHex.init_tensor(*edges), skfem.ElementVector(skfem.ElementHex1())
        kept, root = np.repeat(mesh.p[0] > 0, 3), mesh.p[0, mesh.t].mean(axis=0) < 0.1
        elastic = elasticity.linear_elasticity(*elasticity.lame_parameters(70e9, 0.3))
        self.root, self.rest = (_on(elastic, mesh, element, part, kept) for part in (root, ~root))
        inertia = skfem.BilinearForm(lambda u, v, _: 2700 * dot(u, v))
        self.M = _on(inertia, mesh, element, root | ~root, kept)
        places = np.array([[0.3, 0.06, 0.03], [0.2, 0, 0.03]])
        nodes = np.linalg.norm(mesh.p.T - places[:, None], axis=2).argmin(axis=1)
        self.B, self.C = 1.0 * (np.flatnonzero(kept) == 3 * nodes[:, None] + 2)

    def matrices(self, p: float) -> tuple:
        K = p * self.root + self.rest
        return self.M, 20 * self.M + 1e-6 * K, K

    def __call__(self, p: float) -> tuple:
        return pmor.second_order(*self.matrices(p), self.B, self.C)


class Plate:
    """A unit square, heated on the left and cold on the right, with side x side conductivities."""

    def __init__(self, side: int, cells: int = 48) -> None:
        ticks, element = np.linspace(0, 1, cells + 1), skfem.ElementTriP1()
        mesh = skfem.MeshTri.init_tensor(ticks, ticks)
        kept, centres = mesh.p[0] < 1, mesh.p[:, mesh.t].mean(axis=1)
        block = np.ravel_multi_index((side * centres).astype(int), (side, side))
        self.terms = [_on(poisson.laplace, mesh, element, block == j, kept) for j in range(side**2)]
        self.E, nodes = _on(poisson.mass, mesh, element, block >= 0, kept), mesh.p[:, kept]
        self.B = (nodes[0] == 0)[:, None] / cells
        self.C = 4 * np.array([(nodes < 0.5).all(axis=0), (nodes > 0.5).all(axis=0)]) @ self.E
        self.p_range = {f"k{j}": (0.1, 10) for j in range(side**2)}

    def __call__(self, **k: float) -> tuple:
        A = -sum(k[f"k{j}"] * term for j, term in enumerate(self.terms))
        return A, self.B, self.C, 0, self.E
