"""One call that chooses everything."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import ReductionError, warn
from ..core.linalg.modes import unstable_count
from ..core.linalg.norms import Band
from ..core.linalg.response import pole_span
from ..core.linalg.shifted import transfer
from ..core.linalg.system import true_frequency
from ..core.parallel import Workers, single_threaded_blas
from ..core.parameters import ParameterBox, Range
from ..families.linear import LinearFamily, Realization
from ..following.family import checked_family
from ..following.samples import Sampler
from ..guarantees.certificate import Certificate
from ..guarantees.checks import check_members
from ..guarantees.supply import Preserve, Supply, property_name
from ..moments.generator import SignalGenerator, in_time_base
from ..plants.factory import Factory, Plant, check_factory
from .attempt import WATCHED_UP_TO, Attempt
from .goal import Goal
from .routes import Routes

_USELESS = 0.9  # a gap or a relative error of 1 is that of no model at all
_UNSTABLE = "The plant is not asymptotically stable"


@single_threaded_blas()
def reduce(
    plant: Plant,
    p_range: Range | None = None,
    order: int | None = None,
    tol: float | None = None,
    band: tuple[float, float] | None = None,
    preserve: Preserve = "stability",
    *,
    error: Literal["peak", "relative", "gap"] = "peak",
    input_weight: Any = None,
    output_weight: Any = None,
    match: ArrayLike | None = None,
    coordinates: Literal["balanced", "fixed"] = "balanced",
    keep_basis: bool = False,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LinearFamily:
    """Reduce a parametric plant, about as well as balanced truncation does at each p.

    Integrators and unstable modes are kept, and the certificate then says so.

    Parameters
    ----------
    plant : callable
        The plant factory, an `AffinePlant`, a `GridPlant` or a family. Its response must be
        continuous in the parameters; its states and its order need not be.
    p_range : (low, high) or dict, optional
        The range of one parameter, or of each of several by name. A grid or a family has its own.
    order : int, optional
        The number of states. By default, the least that meets `tol`.
    tol : float, optional
        At every p, the peak over `band` of the error's largest singular value, over the plant's
        peak. The default is 1e-3 unless `order` is given. Missing it is a warning.
    band : (low, high), optional
        The frequencies that matter, in rad/s. By default all do, and the peak of an
        integrator or a very slow pole is left out of the plant's.
    preserve : "stability", "passivity", L2Gain, Dissipativity or None
        What every member must have.
    error : {"peak", "relative", "gap"}
        What `tol` bounds: the error over the plant's peak; over its gain at the same frequency,
        throughout `band`; or the nu-gap.
    input_weight, output_weight : number, matrix, system or callable, optional
        The error is that of ``output_weight * model * input_weight``. A callable takes the
        parameters, and gives one of the others. The members stay unweighted.
    match : array_like, optional
        Frequencies in rad/s at which members have the plant's response. ``[0]`` keeps its static
        gain.
    coordinates : {"balanced", "fixed"}
        "balanced" states need the lowest order, but jump from one p to the next. "fixed" ones mean
        the same at every p, as gain scheduling and ``family.lpv()`` need.
    keep_basis : bool
        With fixed coordinates: keep what ``family.to_full`` and ``to_reduced`` need. The family
        then grows with the plant.
    n_jobs : int, optional
        How many threads to use. By default, one for each core.
    progress : bool, optional
        Whether to show progress bars. By default they appear for long work in a terminal.

    Returns
    -------
    LinearFamily
        Its `error_estimate` is the worst error against the plant's own output, at the ends and at
        fresh points, and its `report` says how it was made.

    Examples
    --------
    >>> from pmor_control.examples import heated_plate
    >>> reduce(heated_plate, (1, 1000), tol=1e-3).error_estimate < 1e-3
    True
    """
    check_factory(plant)
    box, goal = ParameterBox.of(plant, p_range), Goal.of(order, tol, band, coordinates, keep_basis)
    workers, factory = Workers(n_jobs, progress), Factory(plant, box)
    property_name(preserve)
    signals = factory.signals
    supply = Supply.of(preserve, box, factory.first.system.D.shape)
    goal = goal.for_loop(factory, error, output_weight, input_weight, match)
    if supply is not None and len(goal.match):
        raise ReductionError(
            f"match changes B or C, which may lose {supply.name}. Leave out match or preserve."
        )
    measure = goal.measure(signals.step)
    routes = Routes(Sampler(factory, measure), goal, supply, workers)
    attempt = routes.run()
    realization, certificate = attempt.realization, _certify(attempt, preserve)
    if routes.misses(attempt):
        warn(_shortfall(attempt, goal))
    elif goal.kind != "peak" and attempt.error > _USELESS and not goal.tol:
        warn(
            f"At this order the error is {attempt.error:.2g}, which says nothing. Raise the order."
        )
    if goal.fixed and getattr(getattr(plant, "_realization", None), "offsets", None):
        warn("The family's offsets are not carried over. To keep them, reduce its grid again.")
    generator = _generator(realization, box, measure.band)
    notes = [*routes.notes, *attempt.copy.notes, *attempt.plan.notes()]
    notes += _measure_notes(goal, factory, realization)
    check = replace(attempt.check, error=attempt.error)
    family = checked_family(factory, realization, generator, certificate, check, notes)
    unstable = certificate.evidence.startswith(_UNSTABLE)
    return replace(family, _has_plants_modes=not goal.fixed, _keeps_unstable=unstable)


def _measure_notes(goal: Goal, factory: Factory, members: Realization) -> list[str]:
    """What the errors are, and how well `match` holds against the plant's own output."""
    name = {"peak": "peak errors", "relative": "relative errors", "gap": "nu-gaps"}[goal.kind]
    notes = [f"Errors are {name}, with any weights applied."] if goal.criteria else []
    misses = []
    for point in factory.box.scatter(3, seed=17) if len(goal.match) else ():
        plant, member = factory(point), members(point)
        for shift in member.points(goal.match).tolist():
            exact, found = (transfer(system, shift) for system in (plant, member))
            misses.append(np.abs(exact - found).max() / (np.abs(exact).max() or 1.0))
    return notes + [f"At match, members differ from the plant by {max(misses or [0]):.1e}."] * bool(
        misses
    )


def _shortfall(attempt: Attempt, goal: Goal) -> str:
    """The warning for members that err by more than `tol`, or than their order explains."""
    asked = goal.tol or attempt.expected
    if attempt.copy.error > asked / 3:
        remedy = (
            "The plant could be followed no closer: it is noisy, or has too many kinks. See "
            "family.report, and narrow the range"
        )
    elif max(first.sampled for first in attempt.firsts) > asked / 2:
        remedy = (
            "The plant has too many resonances, or its own solves round by this much. Narrow the "
            "range or the band"
        )
    else:
        remedy = (
            "Ask for a higher order" if goal.order and goal.tol else "Narrow the range or the band"
        )
    missed = f"The tolerance {goal.tol:g} is not met" if goal.tol else "The order could do better"
    return (
        f"{missed}: the error reached is {attempt.error:.2g}, at order {attempt.realization.order} "
        f"and {attempt.copy.box.describe(attempt.check.point)}. {remedy}, or accept a larger tol."
    )


def _certify(attempt: Attempt, preserve: Preserve) -> Certificate:
    box, members = attempt.copy.box, attempt.realization
    for first in attempt.firsts if attempt.plan.keeps_unstable else ():
        for point in first.unstable_at[:1]:
            kept = unstable_count(first.model.at(point), first.rounding)
            return Certificate(
                None,
                False,
                f"{_UNSTABLE}: at {box.describe(point)} it has {kept} marginal or unstable "
                "mode(s). Every member keeps such modes, and its others are stable.",
            )
    remedy = "Narrow the range, or reduce again with a lower tol."
    quick = attempt.plan.size <= WATCHED_UP_TO
    proof = attempt.plan.proof(property_name(preserve), members)
    return proof or check_members(members, box, preserve, remedy, 100 if quick else 10)


def _generator(realization: Realization, box: ParameterBox, band: Band) -> SignalGenerator:
    """Frequencies across the members' dynamics, at which `family.moment` reports."""
    member = realization(box.center)
    span = np.clip(pole_span(member.image_poles(), 1.37), *band)
    count = max(member.order // (2 * member.B.shape[1]), 1)
    omega = np.unique(true_frequency(np.geomspace(span[0], span[1], count), member.dt))
    return in_time_base(SignalGenerator.from_frequencies(omega), member.dt)
