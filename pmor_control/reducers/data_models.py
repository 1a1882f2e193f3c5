"""Turn a measured response into a family, and establish what holds for it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import ReductionError, warn
from ..families.linear import Realization
from ..families.measured import LeastSquaresForm, MeasuredFamily
from ..families.moment_form import MomentForm
from ..functions.features import Expansion, combine
from ..generator import SignalGenerator, for_inputs
from ..linalg.least_squares import LeastSquares
from ..linalg.system import warped_frequency
from ..moments.layout import as_moment, played_frequencies
from ..moments.measured import channel_scales
from ..parameters import ParameterBox
from ..preservation.certificate import Certificate
from ..preservation.checks import check_members, stability
from ..preservation.fitted_gain import damping_gain, fitted_gain
from ..preservation.gains import is_constant
from ..preservation.section_fit import Samples, fit_sections
from ..preservation.supply import Preserve
from .data_sources import Measurement

_POOR_MATCH = 0.2
_BY_CONSTRUCTION = (
    "Every pole is constant or a root of s^2 + 2 zeta w s + w^2 or of s + w (for a discrete-time "
    "plant, its image in the unit disc), where w and zeta are positive functions of the parameters."
)
_REMEDY = (
    "Data give no storage function that would enforce it: try other frequencies, another order, "
    "gain or poles, or reduce from the plant's matrices with BasisFunctionReducer."
)


@dataclass(frozen=True, eq=False)
class ModelBuilder:
    """`generator` is in the plant's time base, and holds the frequencies that were measured."""

    data: Measurement
    box: ParameterBox
    generator: SignalGenerator
    preserve: Preserve

    def matching(self, gain: Callable[[Array], Array] | None) -> MeasuredFamily:
        """The model (S - G L, G, moment), with the user's `gain` or one from the data."""
        dt, proof = self.data.signals.step, None
        if gain is None and len(self.generator.L) > 1:
            G = damping_gain(self.generator, played_frequencies(self.generator, dt), dt)
            gain = Expansion.constant(self.box, G)
        if gain is None:
            gain, proof = fitted_gain(self._samples()[0], self.generator, dt), _BY_CONSTRUCTION
        elif is_constant(gain):
            proof = "G is constant, so every member has the same poles, and they are stable."
        S, L = for_inputs(self.generator, len(self.data.signals.inputs))
        moment = self._moment()
        return self._family(
            MomentForm(S, L, gain, moment, self.data.feedthrough, dt), moment, proof
        )

    def least_squares(self, order: int) -> MeasuredFamily:
        """The model of `order` states whose moments are nearest to the measured ones."""
        samples, response, scales = self._samples()
        sections, _, ridge = fit_sections(samples, order)
        form = LeastSquaresForm(
            sections,
            response,
            samples.omega,
            samples.weights,
            ridge,
            scales,
            self.data.feedthrough,
            self.data.signals.step,
        )
        points = self.box.survey(8)
        errors = [form.fit(point)[1] for point in points]
        if max(errors) > _POOR_MATCH:
            warn(
                f"The model of order {order} misses the measured moments by {max(errors):.0%} at "
                f"{self.box.describe(points[np.argmax(errors)])}. Raise order, or give more "
                "parameter values."
            )
        return self._family(form, self._moment(), _BY_CONSTRUCTION)

    def _moment(self) -> Expansion:
        response = self.data.fit.response
        coefficients = as_moment(response.coefficients, self.generator, self.data.signals.step)
        return Expansion(response.features, coefficients)

    def _samples(self) -> tuple[Samples, Expansion, Array]:
        """The response without feedthrough, in continuous time and like units; and those units."""
        fit, dt = self.data.fit, self.data.signals.step
        omega = warped_frequency(played_frequencies(self.generator, dt), dt)
        # What vanishes at z = infinity has the factor 1 - s, for z = (1 + s) / (1 - s).
        factor = 1 - 1j * omega * bool(dt)
        solver = LeastSquares.factor(fit.response.features.values(fit.points)).solver
        direct = combine(solver, self.data.feedthrough.values(fit.points))
        dynamic = Expansion(fit.response.features, fit.response.coefficients - direct[:, None])
        scales = channel_scales(dynamic.values(fit.points))
        response = Expansion(
            dynamic.features, dynamic.coefficients / scales / factor[:, None, None]
        )
        return Samples.of(response, fit.points, self.box, omega, np.abs(factor)), response, scales

    def _family(self, form: Realization, moment: Expansion, proof: str | None) -> MeasuredFamily:
        return MeasuredFamily(
            _box=self.box,
            _signals=self.data.signals,
            certificate=self._certificate(form, proof),
            generator=self.generator,
            _realization=form,
            _moment=moment,
            residuals=self.data.fit.residuals,
        )

    def _certificate(self, form: Realization, proof: str | None) -> Certificate:
        """`proof` is the argument for stability on the whole box, where there is one."""
        if proof is None or self.preserve != "stability":
            return check_members(form, self.box, self.preserve, _REMEDY)
        # The argument is about exact numbers; this shows that rounding leaves it standing.
        for point in self.box.survey(8 if form.order < 200 else 0):
            if failure := stability(form(point)).failure:
                raise ReductionError(
                    f"The reduced model at {self.box.describe(point)} {failure}. It cannot "
                    f"preserve stability. {_REMEDY}"
                )
        return Certificate("stability", True, proof)
