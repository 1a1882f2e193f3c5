"""One call that chooses everything."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import warn
from ...families.linear import LinearFamily, MemberMoment, Realization
from ...families.tested import TestedTruncation
from ...families.truncation import Truncation
from ...generator import SignalGenerator, for_inputs, in_time_base
from ...linalg.norms import Reference, channel_weights
from ...linalg.response import pole_span
from ...linalg.system import true_frequency
from ...parallel import Workers, single_threaded_blas
from ...parameters import ParameterBox, Range
from ...plants.checked import check_order, check_plant
from ...plants.factory import Plant
from ...preservation.certificate import Certificate
from ...preservation.checks import ZEROS_UP_TO, check_members, dissipativity
from ...preservation.equations import fit_axes
from ...preservation.inequality import Inequality
from ...preservation.supply import Preserve, Supply, property_name
from .compression import compressed
from .goal import Goal
from .order import OrderSearch
from .surrogate import SHARE, StandIn, stand_in


@single_threaded_blas()
def reduce(
    plant: Plant,
    p_range: Range,
    order: int | None = None,
    tol: float | None = None,
    band: tuple[float, float] | None = None,
    preserve: Preserve = "stability",
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LinearFamily:
    """Reduce a parametric plant, about as well as balanced truncation does at each p.

    Integrators and unstable modes are kept, and the certificate then says so.

    Parameters
    ----------
    plant : callable
        The plant factory, or an `AffinePlant`.
    p_range : (low, high) or dict
        The range of one parameter, or of each of several by name.
    order : int, optional
        The number of states. By default, the least that meets `tol`.
    tol : float, optional
        At every p, the peak over `band` of the error's largest singular value, over the plant's
        peak. The default is 1e-3 unless `order` is given. Missing it is a warning.
    band : (low, high), optional
        The frequencies that matter, in rad/s. By default, all.
    preserve : "stability", "passivity", L2Gain, Dissipativity or None
        What every member must have.
    n_jobs : int, optional
        How many threads to use. By default, one for each core.
    progress : bool, optional
        Whether to show progress bars. By default they appear for long work in a terminal.

    Returns
    -------
    LinearFamily
        Its `error_estimate` is the worst error at points that were not used to build it.

    Examples
    --------
    >>> from pmor_control.examples import heated_plate
    >>> reduce(heated_plate, (1, 1000), tol=1e-3).error_estimate < 1e-3
    True
    """
    box, goal = ParameterBox.from_range(p_range), Goal.of(order, tol, band)
    workers, name = Workers(n_jobs, progress), property_name(preserve)
    checked = check_plant(plant, box, thorough=name not in (None, "stability"))
    if goal.order is not None:
        check_order(goal.order, checked.system.order, "order=", "Ask for a lower order")
    supply = Supply.of(preserve, box, checked.system.shape)
    first = stand_in(checked, supply, goal, workers)
    truncation, estimate = _truncation(first, goal, supply, False, workers)
    realization: Realization | None = truncation if supply is None else _tested(truncation, supply)
    if realization is None:
        truncation, estimate = _truncation(first, goal, supply, True, workers)
        realization = truncation
    certificate = _certify(truncation, first, preserve)
    generator = _generator(truncation)
    if goal.tol is not None and not estimate <= goal.tol:
        remedy = "Ask for a higher order" if goal.order else "Narrow the range or the band"
        if first.error > goal.tol / 2:
            remedy = (
                "The plant has too many resonances, or its own solves round by this much. " + remedy
            )
        warn(
            f"The tolerance {goal.tol:g} is not met: the error reached is {estimate:.2g}, at order "
            f"{truncation.order}. {remedy}, or accept a larger tol."
        )
    return LinearFamily(
        _box=box,
        _signals=checked.signals,
        certificate=certificate,
        error_estimate=estimate,
        generator=generator,
        _realization=realization,
        _moment=MemberMoment(realization, *for_inputs(generator, checked.system.shape[1])),
        _keeps_unstable=len(first.unstable_at) > 0,
    )


def _truncation(
    first: StandIn, goal: Goal, supply: Supply | None, one_sided: bool, workers: Workers
) -> tuple[Truncation, float]:
    """The members' recipe, and their estimated error."""
    model, box = first.model, first.model.box
    band, workers = goal.image_band(model.dt), workers.suited_to(model.at(box.center).A)

    def reference(point: Array) -> Reference:
        return Reference(model.at(point).continuous(), band, first.rounding)

    several = model.shape != (1, 1)
    weights = np.ones(model.shape)
    if several:
        weights = channel_weights(workers.map(reference, [box.center, box.low, box.high]))
    truncation = Truncation(model, goal.order or 1, weights, band, first.rounding)
    points = np.vstack([box.survey(3 * box.dim, seed=10), first.unstable_at[:2]])
    balancings = workers.map(truncation.balance, points, "Balancing")
    if goal.order is None:
        assert goal.tol is not None
        accuracy = SHARE * goal.tol
    else:
        tails = [b.hsv[max(goal.order - b.others.order, 0) :] / b.hsv[:1] for _, b in balancings]
        accuracy = SHARE * float(np.clip(np.concatenate(tails).max(initial=0), 1e-9, 1e-2))
    if first.artefacts:
        truncation = replace(truncation, negligible=3 * max(accuracy, first.error))
        balancings = workers.map(truncation.balance, points, "Balancing")
    small, error = compressed(truncation, balancings, reference, accuracy, one_sided, workers)
    stable = not len(first.unstable_at)
    truncation = replace(
        truncation,
        model=small,
        negligible=truncation.negligible or (accuracy if stable and small is not model else 0.0),
        plant_is_stable=supply is None and bool(first.storage and first.storage.argument),
        one_sided=one_sided,
    )
    search = OrderSearch(truncation, reference, workers)
    if goal.order is None:
        assert goal.tol is not None
        order, estimate = search.least_order(goal.tol, error + first.error, first.unstable_at)
    else:
        for point in first.unstable_at:
            truncation(point)
        order, estimate = goal.order, search.estimate(goal.order)[0]
    return replace(truncation, order=order), estimate + first.error


def _tested(truncation: Truncation, supply: Supply) -> TestedTruncation | None:
    """Balanced truncation needs the fewest states, so it is used where it keeps the property."""
    box = truncation.model.box
    if truncation.order > ZEROS_UP_TO:
        return None
    table = Inequality(supply, box).supply_table(fit_axes(truncation.model))
    points = box.survey(30 * box.dim, seed=15)
    if table is None or any(dissipativity(truncation(p), supply(p)).failure for p in points):
        return None
    return TestedTruncation(truncation, table)


def _certify(truncation: Truncation, first: StandIn, preserve: Preserve) -> Certificate:
    box, name, storage = truncation.model.box, property_name(preserve), first.storage
    if len(first.unstable_at):
        point = first.unstable_at[0]
        kept = truncation.balance(point)[1].others.order
        return Certificate(
            None,
            False,
            f"The plant is not asymptotically stable: at {box.describe(point)} it has {kept} "
            "marginal or unstable mode(s). Every member keeps such modes, and its others are "
            "stable.",
        )
    if name is not None and storage is not None and storage.argument:
        inheritance = (
            "Every member inherits it, as a projection."
            if truncation.one_sided
            else "Every member is a balanced truncation that is tested for it as it is built."
        )
        return storage.certificate(name, inheritance)
    remedy = "Narrow the range, or reduce again with a lower tol."
    count = 100 if truncation.model.order <= 120 else 10
    return check_members(truncation, box, preserve, remedy, count)


def _generator(truncation: Truncation) -> SignalGenerator:
    """Frequencies across the members' dynamics, at which `family.moment` reports."""
    model = truncation.model
    poles = np.linalg.eigvals(truncation(model.box.center).continuous().A)
    span = np.clip(pole_span(poles, 1.37), *truncation.band)
    count = max(truncation.order // (2 * model.shape[1]), 1)
    omega = np.unique(true_frequency(np.geomspace(span[0], span[1], count), model.dt))
    return in_time_base(SignalGenerator.from_frequencies(omega), model.dt)
