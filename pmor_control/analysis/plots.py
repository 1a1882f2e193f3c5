"""Draw the comparison of a linear family with its plant."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import control as ct
import numpy as np

from ..core.arrays import Array
from ..core.errors import ReductionError
from ..core.linalg.response import Response, gains, pole_span, resolving_grid
from ..core.linalg.system import image_points
from ..families.linear import LinearFamily
from .curves import Channel, Pair, decibels, degrees, plot_frequencies
from .loop import Loop

PLANT: dict[str, Any] = {"lw": 3.5, "alpha": 0.35}
MEMBER: dict[str, Any] = {"lw": 1.2, "ls": "--"}
PLANT_POLES: dict[str, Any] = {"ls": "", "marker": "o", "ms": 5, "mew": 0, "alpha": 0.35}
MEMBER_POLES: dict[str, Any] = {"ls": "", "marker": "x", "ms": 5}

_SHOWN = 3  # both ends and the middle: more curves cannot be told apart
_MOST_MARKS = 60  # more would merge into a thick line


@dataclass(frozen=True, eq=False)
class Scene:
    """What is drawn. Each panel method draws on one Axes."""

    family: LinearFamily
    pairs: tuple[Pair, ...]
    errors: dict[str, Array]
    given_omega: Array | None
    channel: Channel

    @cached_property
    def shown(self) -> dict[str, Pair]:
        """Up to three pairs, by colour."""
        chosen = np.unique(np.linspace(0, len(self.pairs) - 1, _SHOWN).round().astype(int))
        return {f"C{k}": self.pairs[j] for k, j in enumerate(chosen)}

    @cached_property
    def omega(self) -> Array:
        if self.given_omega is not None:
            return self.given_omega[self.given_omega > 0]
        return plot_frequencies([pair.member for pair in self.shown.values()])

    def _values(self, pair: Pair) -> list[Array]:
        return [self.channel.values(r, pair.plant.points(self.omega)) for r in pair.responses]

    def magnitude(self, ax: Any) -> None:
        for color, pair in self.shown.items():
            for values, style in zip(self._values(pair), (PLANT, MEMBER), strict=True):
                ax.semilogx(self.omega, decibels(values), color=color, **style)
        label_frequencies(ax, "Magnitude [dB]")

    def phase(self, ax: Any) -> None:
        for color, pair in self.shown.items():
            plant, member = self._values(pair)
            ax.semilogx(self.omega, degrees(plant), color=color, **PLANT)
            ax.semilogx(self.omega, degrees(member, degrees(plant)), color=color, **MEMBER)
        label_frequencies(ax, "Phase [deg]")

    def step(self, ax: Any) -> None:
        t = self.channel.step_times([pair.member for pair in self.shown.values()])
        steps = "steps-post" if self.family._signals.step else "default"
        for color, pair in self.shown.items():
            for system, style in ((pair.plant, PLANT), (pair.member, MEMBER)):
                ax.plot(t, self.channel.step(system, t), color=color, drawstyle=steps, **style)
        label_times(ax, t)

    def poles(self, ax: Any) -> None:
        for color, pair in self.shown.items():
            for response, style in zip(pair.responses, (PLANT_POLES, MEMBER_POLES), strict=True):
                ax.plot(response.poles.real, response.poles.imag, color=color, **style)
        poles = [r.poles for pair in self.shown.values() for r in pair.responses]
        label_poles(ax, np.concatenate(poles), self.family._signals.step)
        if any(pair.plant.order < pair.states for pair in self.shown.values()):
            ax.set_title("The plant's poles are those of a close approximation", fontsize="small")

    def _loops(self) -> Iterator[tuple[Loop, Channel, dict[str, Any]]]:
        channel = Channel(self.channel.output, self.channel.output, "")
        for color, pair in self.shown.items():
            for loop, style in zip(pair.loops, (PLANT, MEMBER), strict=True):
                yield loop, channel, {"color": color, **style}

    def nyquist(self, ax: Any) -> None:
        """For several loops, that of one output with the others closed."""
        for loop, channel, style in self._loops():
            poles = np.append(loop.open.image_poles(), loop.closed.image_poles())
            points = image_points(resolving_grid(poles, spacing=0.05), loop.open.dt)
            T = channel.values(Response(loop.closed), points)
            with np.errstate(all="ignore"):
                L = T / (1 - T)
            ax.plot(L.real, L.imag, **style)
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(circle.real, circle.imag, "k:", lw=0.6)
        ax.plot(-1, 0, "k+", ms=10)
        ax.set(xlim=(-3, 2), ylim=(-2, 2), aspect="equal")
        ax.set(xlabel="Real part", ylabel="Imaginary part")
        ax.grid(alpha=0.3)

    def closed_magnitude(self, ax: Any) -> None:
        omega = plot_frequencies([pair.loops[1].closed for pair in self.shown.values()])
        omega = omega if self.given_omega is None else self.omega
        for loop, channel, style in self._loops():
            values = channel.values(Response(loop.closed), loop.closed.points(omega))
            ax.semilogx(omega, decibels(values), **style)
        # Far below the bandwidth's level the two differ without consequence.
        ax.set_ylim(bottom=max(ax.get_ylim()[0], -80))
        label_frequencies(ax, "Magnitude [dB]")

    def closed_step(self, ax: Any) -> None:
        loops = list(self._loops())
        t = loops[0][1].step_times([loop.closed for loop, _, _ in loops[1::2]])
        for loop, channel, style in loops:
            ax.plot(t, channel.step(loop.closed, t), **style)
        if not all(loop.stable for loop, _, _ in loops):
            ax.set(ylim=(-1, 3), title="Some of these loops are not stable")
        label_times(ax, t)

    def error_by_frequency(self, ax: Any) -> None:
        for color, pair in self.shown.items():
            plant, member = (r(pair.plant.points(self.omega)) for r in pair.responses)
            error = gains(plant - member) / (gains(plant).max() or 1.0)
            ax.loglog(self.omega, np.maximum(error, 1e-16), color=color, lw=1.2)
        label_frequencies(ax, "Error over the plant's peak")

    def error_by_parameter(self, ax: Any) -> None:
        box = self.family._box
        x = np.array([pair.point[0] for pair in self.pairs])
        x = x if box.dim == 1 else np.arange(1, len(x) + 1)
        order = np.argsort(x)
        for (name, errors), color, marker in zip(
            self.errors.items(), ("k", "C3", "C4"), "os^", strict=True
        ):
            label = name if np.isfinite(errors).all() else f"{name} (not finite at some)"
            ax.semilogy(
                x[order], np.maximum(errors[order], 1e-16), color=color, label=label, ms=4,
                marker=marker if len(x) <= _MOST_MARKS else "", lw=1.2 * (box.dim == 1),
            )  # fmt: skip
        if box.dim > 1:
            ax.locator_params(axis="x", integer=True)
        elif 0 < 30 * x.min() < x.max():
            ax.set_xscale("log")
        ax.set(xlabel=box.labels[0] if box.dim == 1 else "Row of ps", ylabel="Relative error")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")


def label_frequencies(ax: Any, ylabel: str) -> None:
    ax.set(xlabel="Frequency [rad/s]", ylabel=ylabel)
    ax.margins(x=0)
    ax.grid(alpha=0.3)


def label_times(ax: Any, t: Array) -> None:
    ax.set(xlabel="Time [s]", ylabel="Step response")
    if t[-1] - t[-2] > 1.5 * t[1]:
        ax.set(xscale="log", xlim=(t[1], t[-1]))
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 4))
        ax.margins(x=0)
    ax.grid(alpha=0.3)


def label_poles(ax: Any, poles: Array, dt: float) -> None:
    """Draw the edge of stability, on axes that are logarithmic where `poles` span decades."""
    from matplotlib.ticker import FixedLocator

    ax.grid(alpha=0.3)
    if dt:
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(circle.real, circle.imag, "k", lw=0.6)
        ax.set(xlabel="Real part", ylabel="Imaginary part", aspect="equal")
        return
    ax.axvline(0, color="k", lw=0.6)
    for axis, scale, parts in (
        (ax.xaxis, ax.set_xscale, poles.real),
        (ax.yaxis, ax.set_yscale, poles.imag),
    ):
        low, high = pole_span(parts)
        if high > 300 * low:
            first, last = np.floor(np.log10([max(low, 1e-12 * high), high]))
            stride = np.ceil((last - first + 1) / 4)
            scale("symlog", linthresh=10**first, linscale=0.9 * stride)
            ticks = 10 ** np.arange(first, last + 1, stride)
            axis.set_major_locator(FixedLocator([*-ticks[::-1], 0, *ticks]))
    ax.autoscale()
    ax.set(xlabel="Real part [1/s]", ylabel="Imaginary part [rad/s]")


Panel = Callable[[Scene, Any], None]

_KINDS: dict[str | None, tuple[str, list[list[Panel]]]] = {
    None: (
        "{channel}",
        [[Scene.magnitude, Scene.step], [Scene.error_by_frequency, Scene.error_by_parameter]],
    ),
    "bode": ("Bode plot, {channel}", [[Scene.magnitude], [Scene.phase]]),
    "step": ("Step response, {channel}", [[Scene.step]]),
    "error": ("Errors", [[Scene.error_by_frequency, Scene.error_by_parameter]]),
    "poles": ("Poles", [[Scene.poles]]),
    "nyquist": ("Nyquist plot at {output}", [[Scene.nyquist]]),
    "closed loop": (
        "From the reference to {output}",
        [[Scene.closed_magnitude, Scene.closed_step]],
    ),
}


def draw(scene: Scene, kind: str | None, ax: Any, title: str | None) -> Any:
    """The plot of one `kind`, as a `control.ControlPlot`."""
    import matplotlib.pyplot as plt

    if kind not in _KINDS:
        raise ReductionError(f"kind is {kind!r}. Use one of {', '.join(map(repr, _KINDS))}.")
    if kind in ("nyquist", "closed loop") and not scene.pairs[0].loops:
        raise ReductionError(f"The plot {kind!r} needs a loop. Use compare(..., controller=K).")
    heading, panels = _KINDS[kind]
    shape = len(panels), len(panels[0])
    if ax is None:
        size = (4.5 + 3 * shape[1], 2.2 + 2.4 * shape[0])
        axes = plt.subplots(*shape, squeeze=False, figsize=size, layout="constrained")[1]
    elif np.size(ax) == shape[0] * shape[1]:
        axes = np.reshape(ax, shape)
    else:
        raise ReductionError(
            f"ax holds {np.size(ax)} Axes, but this plot needs {shape[0] * shape[1]}."
        )
    lines, figure = np.empty(shape, dtype=object), axes[0, 0].figure
    for k, (panel, target) in enumerate(zip(chain(*panels), axes.flat, strict=True)):
        before = len(target.lines)
        panel(scene, target)
        lines[divmod(k, shape[1])] = list(target.lines)[before:]
    handles = _legend_entries(scene, kind)
    if ax is None:
        columns = len(handles) if scene.family._box.dim == 1 else 2
        legend = figure.legend(
            handles=handles, loc="outside lower center", ncols=columns, fontsize="small"
        )
        sizes = f"{scene.pairs[0].states} states reduced to {scene.family.order}"
        output = scene.family._signals.outputs[scene.channel.output]
        title = title or f"{heading.format(channel=scene.channel.label, output=output)}: {sizes}"
    else:
        legend = axes[0, 0].legend(handles=handles, fontsize="small")
    if title:
        figure.suptitle(title)
    return ct.ControlPlot(lines, axes, figure, legend=legend)


def _legend_entries(scene: Scene, kind: str | None) -> list[Any]:
    from matplotlib.lines import Line2D

    labels = scene.family._box.labels
    entries = [
        Line2D([], [], color=color, label=", ".join(map("{} = {:.3g}".format, labels, pair.point)))
        for color, pair in scene.shown.items()
    ]
    plant, member = (PLANT_POLES, MEMBER_POLES) if kind == "poles" else (PLANT, MEMBER)
    if kind != "error":
        entries.append(Line2D([], [], color="k", label="plant", **plant))
        entries.append(Line2D([], [], color="k", label="reduced", **member))
    return entries
