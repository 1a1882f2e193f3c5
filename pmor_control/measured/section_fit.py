"""Fit stable sections to a frequency response across the parameter range.

Vector fitting at one point gives a start. Levenberg-Marquardt steps then move the settings, with
the output matrix eliminated at each point (variable projection), while the set of points grows
outwards so that each pole follows its own resonance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.functions.axes import Axes
from ..core.functions.features import Expansion, Polynomials, graded_count, graded_indices
from ..core.parameters import ParameterBox
from .sections import Layout, Sections, output_matrix, real_rows, through
from .vector_fit import fit_modes

_MOST_TERMS = 7  # the logarithms of poles are smooth, so degree 6 is ample
_MOST_FUNCTIONS = 20  # a step takes the third power of their number
_BATCH = 2e6  # entries of the Jacobian at once: 16 MB
_LEAST_RIDGE = 1e-9  # keeps coinciding sections apart, and costs no accuracy that data have
_RIDGE_PER_ERROR = 0.03  # so the penalty adds about a thousandth to the squared error
_PROMISING = 100  # polishing seldom gains more, so a worse start is dropped
_CAUTION = 30.0  # how many samples' worth of squared error one unit of doubt about a pole costs
# A pole above the band counts this much more, as it shapes the whole unmeasured roll-off.
_ABOVE_BAND = 12.0
_MOVING = 0.3  # doubt for each degree, so that a pole moves only where the data ask for it
_SEARCHED_FREQUENCIES = 600  # enough to place poles; all are used for the residues
_POLISHING_STEPS = 4  # enough to rank the starts
_GROWTH_STEPS = 8  # enough to follow the poles to the next points
_FINAL_STEPS = 40  # a bound: progress nearly always ends the search before
_LEAST_PROGRESS = 3e-3  # the remaining steps would then gain a few per cent in all


@dataclass(frozen=True, eq=False)
class Samples:
    """A strictly proper response in continuous time, at points that are sorted from the middle."""

    points: Array
    features: Polynomials
    omega: Array
    weights: Array
    values: Array
    """Shape (points, frequencies, outputs, inputs)."""

    @classmethod
    def of(
        cls, response: Expansion, points: Array, box: ParameterBox, omega: Array, weights: Array
    ) -> Samples:
        """Take few enough functions for the poles that `points` pin them down in between."""
        natural = Axes.natural(box)
        features = response.features
        axes = features.axes if isinstance(features, Polynomials) else Axes.linear(box)
        evenness = [_widest_gap(a.to_unit(points)) for a in (axes, natural)]
        axes = natural if evenness[1] <= 1.5 * evenness[0] else axes
        most = min(max(0.7 * len(points), box.dim + 1), _MOST_FUNCTIONS, len(points))
        most = min(most, 2 * len(response.coefficients) - 1)
        terms = max(k for k in range(1, _MOST_TERMS + 1) if graded_count(box.dim, k) <= most)
        features = Polynomials(axes, graded_indices(box.dim, terms))
        # Between sparse samples nothing else would keep a pole from straying.
        count = 2 * len(features.degrees) + 1
        candidates = np.vstack([points, axes.from_unit(np.zeros((1, box.dim))), box.scatter(64)])
        points = candidates[_spread_out(axes.to_unit(candidates), count, len(points))]
        unit = axes.to_unit(points)
        # The fit starts in the middle, which therefore needs a response that shows the poles.
        sizes = np.linalg.norm(response.values(points).reshape(len(points), -1), axis=1)
        middle = unit[(np.linalg.norm(unit, axis=1) + 10 * (sizes < 1e-3 * sizes.max())).argmin()]
        points = points[np.argsort(np.linalg.norm(unit - middle, axis=1), kind="stable")]
        return cls(points, features, omega, weights, response.values(points))

    def thinned(self, count: int) -> Samples:
        """About `count` of the frequencies: half evenly, half where the response moves most."""
        rising = np.argsort(self.omega)
        moves = np.abs(np.diff(self.values[:, rising], axis=1)).sum(axis=(0, 2, 3))
        length = np.append(0, np.cumsum(moves + moves.mean() + 1e-300))
        kept = rising[np.unique(np.searchsorted(length, np.linspace(0, length[-1], count)))]
        omega, weights = self.omega[kept], self.weights[kept]
        return replace(self, omega=omega, weights=weights, values=self.values[:, kept])

    @property
    def targets(self) -> Array:
        """Real weighted rows, shape (points, outputs, samples)."""
        return real_rows(np.moveaxis(self.values, 1, -1) * self.weights)

    @property
    def floor(self) -> float:
        """A target of smaller norm is rounding error, as where the plant's gain vanishes."""
        return float(1e-6 * np.linalg.norm(self.targets, axis=(1, 2)).max() + 1e-150)


def _widest_gap(unit: Array) -> float:
    return float(np.diff(np.sort(unit, axis=0), axis=0).max(initial=0))


def _spread_out(unit: Array, count: int, preferred: int) -> Array:
    """`count` indices, each of the point farthest from those before it.

    The first `preferred` points are used up before any other.
    """
    chosen, distances = [], np.linalg.norm(unit, axis=1) + 10
    for k in range(count):
        chosen.append(int(distances[: preferred if k < preferred else None].argmax()))
        distances = np.minimum(distances, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
    return np.array(chosen)


def fit_sections(samples: Samples, order: int) -> tuple[Sections, float, float]:
    """The sections, the relative RMS error of their fit, and the ridge for `output_matrix`."""
    layout = Layout.around(order, samples.omega)
    problem, count = _Problem(samples, layout, _CAUTION), len(samples.points)
    most = max(_SEARCHED_FREQUENCIES, 12 * order)
    if len(samples.omega) <= most:
        coefficients = _search(samples, layout)
    else:
        coefficients = _search(samples.thinned(most), layout)
        coefficients = problem.improve(coefficients, count, len(coefficients), _POLISHING_STEPS)
    error = problem.error(coefficients, count)
    return Sections(layout, Expansion(samples.features, coefficients)), error, problem.ridge(error)


def _search(samples: Samples, layout: Layout) -> Array:
    """The settings' coefficients, shape (functions, sections, settings), from two starts."""
    problem, values, order = _Problem(samples, layout, _CAUTION), samples.values, layout.order
    degrees = samples.features.degrees.sum(axis=1)

    def start(data: Array) -> Array:
        settings = layout.settings(*fit_modes(samples.omega, data, samples.weights, order))
        return np.concatenate([settings[None], np.zeros((len(degrees) - 1, *settings.shape))])

    # Doubts would hold a sharp pole back while it is still catching up with its resonance.
    bold = _Problem(samples, layout, caution=0.0)
    followed, count, stage = start(values[0]), 1, 0
    while count < len(values):
        count, stage = min(2 * count + 1, len(values)), stage + 1
        free = len(degrees) if count == len(values) else min((degrees <= stage).sum(), count)
        followed = bold.improve(followed, count, int(free), _GROWTH_STEPS)
    coefficients = problem.improve(followed, count, len(degrees), _FINAL_STEPS)
    # Where the poles hardly move, or merely stand in for many, common poles are the better start.
    common = start(np.concatenate(list(values[[0, *range(max(count - 2, 1), count)]]), axis=1))
    if problem.error(common, count) < _PROMISING * problem.error(coefficients, count):
        common = problem.improve(common, count, len(degrees), _FINAL_STEPS)
        coefficients = min(coefficients, common, key=lambda c: problem.merit(c, count))
    return coefficients


class _Problem:
    """The fit at the first `count` points, as a function of the settings' coefficients."""

    def __init__(self, samples: Samples, layout: Layout, caution: float) -> None:
        self._layout, self._omega, self._weights = layout, samples.omega, samples.weights
        self._design = samples.features.values(samples.points)
        targets = samples.targets
        self._targets = targets / (
            np.linalg.norm(targets, axis=(1, 2), keepdims=True) + samples.floor
        )
        inputs = samples.values.shape[-1]
        self._free = 2 + (2 * inputs if inputs > 1 else 0)
        self._degrees = samples.features.degrees.sum(axis=1)
        self._caution = caution / targets[0].size
        self._log_omega = np.log(
            np.sort(self._omega[self._omega > 0]) if self._omega.any() else [1]
        )
        gaps = np.gradient(self._log_omega) if len(self._log_omega) > 1 else np.ones(1)
        self._log_sharpest = np.log(np.minimum(gaps, 1) / 2)
        self._batch = max(1, int(_BATCH / (targets.shape[-1] * layout.order * self._free)))

    def ridge(self, error: float) -> float:
        """A section's peak is worth its cost only where it explains more than the fit's error.

        This keeps a sharp resonance from growing unseen between two frequencies.
        """
        typical = float(np.sqrt(np.mean(self._weights**2)))
        return typical * max(_RIDGE_PER_ERROR * error, _LEAST_RIDGE)

    def error(self, coefficients: Array, count: int) -> float:
        return float(np.sqrt(self._cost(coefficients, count, self.ridge(0)) / count))

    def merit(self, coefficients: Array, count: int) -> float:
        """The squared error, raised by the doubts about the poles."""
        doubts = self._doubts(coefficients, count)[0]
        raised = 1 + self._caution * float(doubts @ doubts) / count
        return float(self.error(coefficients, count) ** 2 * raised)

    def improve(self, coefficients: Array, count: int, functions: int, steps: int) -> Array:
        """Move the first `functions` rows of `coefficients`."""
        damping, error = 1e-4, self.error(coefficients, count)
        for _ in range(steps):
            ridge = self.ridge(error)
            cost, gradient, curvature, error = self._linearise(
                coefficients, count, functions, ridge
            )
            if error < 10 * _LEAST_RIDGE:
                break
            weight = self._caution * error**2
            doubts, slopes = self._doubts(coefficients, count)
            slopes = slopes[:, : len(gradient)]
            cost += weight * doubts @ doubts
            gradient -= weight * doubts @ slopes
            curvature += weight * slopes.T @ slopes
            # Idle sections must not wander, so no direction counts as flatter than the rest by far.
            scales = np.sqrt(np.diag(curvature) + 1e-3 * cost + 1e-14 * np.diag(curvature).max())
            curvature /= np.outer(scales, scales)
            for _ in range(8):
                step = np.linalg.solve(curvature + damping * np.eye(len(scales)), gradient / scales)
                trial = coefficients.copy()
                trial[:functions, :, : self._free] += (step / scales).reshape(
                    functions, -1, self._free
                )
                doubts = self._doubts(trial, count)[0]
                reached = self._cost(trial, count, ridge) + weight * doubts @ doubts
                if reached < cost:
                    break
                damping *= 8
            else:
                break
            coefficients, damping = trial, max(damping / 6, 1e-12)
            if reached > (1 - _LEAST_PROGRESS) * cost:
                break
        return coefficients

    def _doubts(self, coefficients: Array, count: int) -> tuple[Array, Array]:
        """How far the poles are from what the frequencies can vouch for, and the derivatives.

        A pole is in doubt where it is sharper than the spacing of the frequencies, where it lies
        outside their band, and where it moves with the parameters. Doubts weigh in proportion to
        the fit's error, so a fit that is exact overrules them.
        """
        design, (functions, sections, _) = self._design[:count], coefficients.shape
        paired, band = self._layout.paired, self._log_omega
        log_w, log_zeta = np.tensordot(design, coefficients[..., :2], 1).transpose(2, 0, 1)
        # The two poles of an overdamped section lie this far to either side of log w.
        split = paired * np.logaddexp(0, np.log(2) + 2 * log_zeta) / 2
        turn, zero, one = 1 - np.exp(-2 * split), np.zeros(log_w.shape), np.ones(log_w.shape)
        too_sharp = paired * (np.interp(log_w, band, self._log_sharpest) - log_zeta)
        too_fast, too_slow = log_w + split - band[-1], np.maximum(band[0] - log_w + split, 0)
        # The doubt about a slow pole levels off, or it would drag an integrator into the band.
        excesses = np.array([too_sharp, _ABOVE_BAND * too_fast, np.log1p(too_slow)])
        rates = np.array([[zero, -one], [_ABOVE_BAND * one, _ABOVE_BAND * turn], [-one, turn]])
        rates[2] /= 1 + too_slow
        slopes, own = np.zeros((*excesses.shape, functions, sections, self._free)), range(sections)
        slopes[:, :, own, :, own, :2] = np.einsum(
            "dvks,kf->sdkfv", rates * (excesses > 0)[:, None], design
        )
        moves = np.repeat(_MOVING * np.sqrt(count) * self._degrees, sections * self._free)
        return (
            np.append(np.maximum(excesses, 0), moves * coefficients[..., : self._free].ravel()),
            np.vstack([slopes.reshape(excesses.size, -1), np.diag(moves)]),
        )

    def _batches(self, coefficients: Array, count: int) -> list[tuple[slice, Array]]:
        rows = [slice(k, min(k + self._batch, count)) for k in range(0, count, self._batch)]
        return [(part, np.tensordot(self._design[part], coefficients, 1)) for part in rows]

    def _rows(self, states: Array) -> Array:
        rows = real_rows(states * self._weights)
        return rows.reshape(len(rows), -1, rows.shape[-1])

    def _cost(self, coefficients: Array, count: int, ridge: float) -> float:
        cost = 0.0
        for rows, settings in self._batches(coefficients, count):
            states = self._rows(self._layout.states(settings, self._omega))
            C, _, residual = output_matrix(states, self._targets[rows], ridge)
            cost += (residual**2).sum() + ridge**2 * (C**2).sum()
        return cost

    def _linearise(
        self, coefficients: Array, count: int, functions: int, ridge: float
    ) -> tuple[float, Array, Array, float]:
        """The cost, half its downhill gradient, its Gauss-Newton curvature, and the RMS error."""
        size = coefficients.shape[1] * self._free
        gradient, curvature = np.zeros((functions, size)), np.zeros((functions, functions, size**2))
        misfit = penalty = 0.0
        for rows, settings in self._batches(coefficients, count):
            states, slopes = self._slopes(settings)
            C, basis, residual = output_matrix(self._rows(states), self._targets[rows], ridge)
            misfit, penalty = misfit + (residual**2).sum(), penalty + ridge**2 * (C**2).sum()
            # A setting moves only its own section's two states, so it acts through two columns.
            acting = C.swapaxes(1, 2).reshape(len(C), -1, 1, 2, C.shape[1])
            acting = np.repeat(acting, self._free, axis=2).reshape(len(C), 2 * size, -1)
            Z = self._rows(slopes)
            along = Z @ basis.swapaxes(1, 2)
            gram = Z @ Z.swapaxes(1, 2) - along @ along.swapaxes(1, 2)
            gram = (gram * (acting @ acting.swapaxes(1, 2))).reshape(-1, size, 2, size, 2)
            pull = (Z @ residual.swapaxes(1, 2) * acting).reshape(len(C), size, -1).sum(axis=2)
            design = self._design[rows, :functions]
            gradient += design.T @ pull
            outer = design[:, :, None] * design[:, None, :]
            curvature += np.tensordot(outer, gram.sum(axis=(2, 4)).reshape(len(C), -1), (0, 0))
        curvature = curvature.reshape(functions, functions, size, size).transpose(0, 2, 1, 3)
        error = float(np.sqrt(misfit / count))
        return misfit + penalty, gradient.ravel(), curvature.reshape(gradient.size, -1), error

    def _slopes(self, settings: Array) -> tuple[Array, Array]:
        """The states and their slopes (points, sections, settings, 2, inputs, frequencies)."""
        layout, s = self._layout, 1j * self._omega
        w, zeta, stretch = layout.rates(settings)
        resolvents, (B, scale) = (
            layout.resolvents(settings, self._omega),
            layout.input_rows(settings),
        )
        X = through(resolvents, B[..., None])
        slopes = np.empty((*X.shape[:2], self._free, *X.shape[2:]), dtype=complex)
        each = (..., None, None, None)
        # A and B are both proportional to w, so X depends on s / w alone.
        slopes[:, :, 0] = stretch[..., 0][each] * s * through(resolvents, X)
        damped = resolvents[:, :, :, 1, None] * X[:, :, None, 1] * (-2 * zeta * w)[each]
        slopes[:, :, 1] = (stretch[..., 1] * layout.paired)[each] * (
            damped + X / (1 + 2 * zeta)[each]
        )
        squares = (settings[..., 2:] ** 2).sum(axis=-1) + 1e-300
        for k in range(2, self._free):
            row, column = divmod(k - 2, X.shape[3])
            slopes[:, :, k] = (-settings[..., k] / squares)[each] * X
            slopes[:, :, k, :, column] += scale[..., None, None] * resolvents[:, :, :, row]
        return X, slopes
