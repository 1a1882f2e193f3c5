"""How much memory there is, and how much a sparse factorisation takes."""

from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from .arrays import Matrix
from .errors import ReductionError

_LIGHT = 20_000  # unknowns, below which the factors of a mesh fit in any machine
# Copies of the matrices that a reduction holds at once: the factory's, the terms, one point's.
_COPIES = 6
_VECTORS = 200  # of the plant's size: a modest basis, and its products with the matrices


def available_bytes() -> float:
    """What this process may still take: of the machine, its container and its address space."""
    import psutil

    free, process = [float(psutil.virtual_memory().available)], psutil.Process()
    limit = Path("/sys/fs/cgroup/memory.max")
    if limit.exists() and (text := limit.read_text().strip()).isdigit():
        free.append(int(text) - process.memory_info().rss)
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(most - process.memory_info().vms)
    return min(free)


def factor_bytes(matrix: Matrix) -> float:
    """About the size of the Cholesky factor of a mesh's matrix. Complex LU takes five times that.

    The levels of a search from one end are cuts through the mesh. A factor has dense blocks for
    the cuts, and no more than the band that they span.
    """
    if (n := matrix.shape[0]) < _LIGHT or not scipy.sparse.issparse(matrix):
        return 0.0
    graph = scipy.sparse.csr_array(matrix)
    start = breadth_first_order(graph, n - 1, return_predecessors=False)[-1]
    order, parents = breadth_first_order(graph, start)
    # A level ends where the children of the level before it do.
    place = np.zeros(n, dtype=int)
    place[order] = np.arange(len(order))
    sources, ends = place[parents[order[1:]]], [0, 1]
    while ends[-1] < len(order) and len(ends) < 10_000:
        ends.append(1 + int(np.searchsorted(sources, ends[-1])))
    # A node that is joined to very many others, as a rigid link is, makes wide levels but no fill.
    cut = float(np.median(np.diff(ends))) if len(ends) > 12 else 0.0
    return 8.0 * float(min(n * cut, 30 * cut**2) + graph.nnz)


def check_memory(A: Matrix) -> None:
    """Refuse a sparse plant whose matrices, basis and one factor exceed what is free."""
    if not scipy.sparse.issparse(A) or A.shape[0] < _LIGHT:
        return
    factor, rest = factor_bytes(A), _COPIES * 12.0 * A.nnz + _VECTORS * 8.0 * A.shape[0]
    if factor + rest > (free := available_bytes()):
        raise ReductionError(
            f"The plant has {A.shape[0]:,} states. Reducing it takes about {factor / 1e9:.2g} GB "
            f"for a factorisation and {rest / 1e9:.2g} GB for matrices and vectors, but "
            f"{max(free, 0) / 1e9:.2g} GB of memory is free. Use a coarser mesh or more memory."
        )
