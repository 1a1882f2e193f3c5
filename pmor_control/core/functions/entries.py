"""The entries of a matrix-valued function, compressed as its samples arrive."""

from collections.abc import Callable, Mapping

import numpy as np
import scipy.sparse
from scipy.linalg import solve_triangular

from ..arrays import EPS, Array, Matrix

_DOUBLE_UNIT = 1e-13  # the rounding of a few hundred operations
_SINGLE_UNIT = 3e-7  # a few units in the last place of single precision


class Entries:
    """Samples a function with named matrices as its value, and expresses each in a few terms.

    All entries that were ever non-zero form one vector. Each has a `unit`, the error that counts
    as rounding for it. The unit is relative to the entry, so that scaling does not matter.
    """

    def __init__(self, function: Callable[[Array], Mapping[str, Matrix]], first: Array) -> None:
        """Sample at the points `first`, which set the scale of each entry."""
        self._function = function
        self._layout: dict[str, tuple[int, tuple[int, int], bool]] = {}
        self._keys = np.zeros(0, dtype=np.int64)
        self._scale, self._noise, self.terms = np.zeros(0), np.zeros(0), np.zeros((0, 0))
        self._pivots: list[int] = []
        self._known: dict[bytes, Array] = {}
        self._relative = _DOUBLE_UNIT
        samples = self.vectors(first)
        varying = samples[:2, samples[0] != samples[1]]
        with np.errstate(over="ignore"):
            if np.any(varying % 1) and np.array_equal(varying, varying.astype(np.float32)):
                self._relative = _SINGLE_UNIT
        self._measure()
        for point, sample in zip(first, samples, strict=True):
            self._known[point.tobytes()] = self._absorb(sample)

    def coordinates(self, point: Array) -> Array:
        """The weights of `terms` at `point`. Terms are added when they are needed."""
        key = point.tobytes()
        if key not in self._known:
            self._known[key] = self._absorb(self.vectors(point[None])[0])
        return self._known[key]

    def size(self, coordinates: Array) -> float:
        """About how many units the largest entry of a combination of the terms is."""
        return float((np.abs(coordinates) * self._term_sizes[: len(coordinates)]).max(initial=0))

    def vectors(self, points: Array) -> Array:
        """The entries at each point, shape (len(points), entries)."""
        samples = [self._read(point) for point in points]
        before = len(self._keys)
        for keys, _ in samples:
            if not np.array_equal(keys, self._keys):
                self._widen(keys)
        vectors = np.zeros((len(samples), len(self._keys)))
        for vector, (keys, values) in zip(vectors, samples, strict=True):
            whole = len(keys) == len(vector)
            vector[slice(None) if whole else np.searchsorted(self._keys, keys)] = values
        largest = np.abs(vectors).max(axis=0)
        grown = len(self._keys) > before or np.any(largest > 2 * self._scale)
        if grown:
            self._scale = np.maximum(self._scale, largest)
            self._measure()
        return vectors

    def allow_noise(self, noise: Array, values: Array) -> float:
        """Widen the units for a function whose entries `values` scatter by `noise`.

        Returns the typical relative noise. The terms are found afresh from here on.
        """
        noisy = (noise > 0) & (np.abs(values) > 1e-9 * np.abs(values).max(initial=0))
        typical = float(np.median(noise[noisy] / np.abs(values[noisy]))) if noisy.any() else 0.0
        self._noise = 8 * noise
        for span in map(self.span, self._layout):
            # Small entries may be relatively noisy while the large ones are exact.
            growth = self._scale[span].max(initial=0) / (np.abs(values[span]).max(initial=0) or 1)
            ceiling = 32 * growth * noise[span].max(initial=0)
            self._noise[span] += np.minimum(8 * typical * self._scale[span], ceiling)
        self.terms, self._pivots, self._known = self.terms[:0], [], {}
        self._measure()
        return typical

    def span(self, name: str) -> slice:
        """Where the entries of one matrix lie in a vector."""
        start, (rows, columns), _ = self._layout[name]
        return slice(*np.searchsorted(self._keys, [start, start + rows * columns]))

    @property
    def names(self) -> list[str]:
        return list(self._layout)

    def matrix(self, name: str, values: Array) -> Matrix:
        """The matrix with the entries `values`, sparse if the function's was."""
        start, shape, sparse = self._layout[name]
        rows, columns = np.divmod(self._keys[self.span(name)] - start, shape[1])
        if sparse:
            used = values != 0
            return scipy.sparse.csr_array((values[used], (rows[used], columns[used])), shape)
        matrix = np.zeros(shape)
        matrix[rows, columns] = values
        return matrix

    def _read(self, point: Array) -> tuple[Array, Array]:
        keys, values, start = [], [], 0
        for name, matrix in self._function(point).items():
            sparse = scipy.sparse.issparse(matrix)
            self._layout.setdefault(name, (start, matrix.shape, sparse))
            if sparse:
                matrix = matrix.tocsr()
                matrix.sum_duplicates()
                rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
                keys.append(start + rows * matrix.shape[1] + matrix.indices)
                values.append(matrix.data)
            else:
                flat = matrix.ravel()
                used = np.flatnonzero(flat != 0)
                keys.append(start + used)
                values.append(flat[used])
            start += matrix.shape[0] * matrix.shape[1]
        return np.concatenate(keys), np.concatenate(values)

    def _widen(self, keys: Array) -> None:
        merged = np.sort(np.concatenate([self._keys, keys]), kind="stable")
        merged = merged[np.diff(merged, prepend=-1) > 0]
        old = np.searchsorted(merged, self._keys)
        table = np.zeros((len(self.terms) + 2, len(merged)))
        table[:, old] = np.vstack([self._scale, self._noise, self.terms])
        self._scale, self._noise, self.terms = table[0], table[1], table[2:]
        self._keys, self._pivots = merged, old[self._pivots].tolist()

    def _measure(self) -> None:
        self.unit = self._relative * self._scale + self._noise + np.finfo(float).tiny
        for name, (start, shape, _) in self._layout.items():
            # An entry left over from a cancellation is as uncertain as its neighbours are large.
            span = self.span(name)
            neighbours = []
            for axis, lines in enumerate(np.divmod(self._keys[span] - start, shape[1])):
                largest = np.zeros(shape[axis])
                np.maximum.at(largest, lines, self._scale[span])
                neighbours.append(largest[lines])
            self.unit[span] += 8 * EPS * np.minimum(*neighbours)
            # Entries that fade into the largest one's rounding, as a discretised B does, are noise.
            longest, sizes = neighbours[shape[0] > shape[1]], self._scale[span]
            if shape[0] != shape[1] and np.any((sizes > 0) & (sizes < 10 * EPS * longest)):
                self.unit[span] += 8 * EPS * longest
        self._term_sizes = (np.abs(self.terms) / self.unit).max(axis=1, initial=0)

    def _absorb(self, vector: Array) -> Array:
        """Gaussian elimination, one row at a time: each term is 1 at a pivot of its own."""
        # Substitution is exact whatever the entries' scales; a solver that pivots again is not.
        triangle, known = self.terms[:, self._pivots], vector[self._pivots]
        coordinates: Array = solve_triangular(triangle, known, trans="T", check_finite=False)
        rest = vector - coordinates @ self.terms
        rest[self._pivots] = 0
        sizes = np.abs(rest) / self.unit
        if sizes.max(initial=0) <= 0.5:
            return coordinates
        pivot = int(sizes.argmax())
        self.terms = np.vstack([self.terms, rest / rest[pivot]])
        self._pivots.append(pivot)
        self._term_sizes = np.append(self._term_sizes, 1 / self.unit[pivot])
        return np.append(coordinates, rest[pivot])
