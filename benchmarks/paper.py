"""Redraw the paper's linear figures into benchmarks/output: python benchmarks/paper.py."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
from common import main, save
from plants import synthetic_response as exact

import pmor_control as pmor
from pmor_control.examples import synthetic

RANGE, PS = (0.1, 1), np.linspace(0.1, 1, 91)
W16, W50 = np.logspace(0, 3.1, 16), np.logspace(0, 3.1, 50)


@cache
def series(terms, form="projection"):
    options = {"frequencies": W50, "terms": terms, "form": form}
    return pmor.SeriesExpansionReducer(synthetic, RANGE, **options).reduce()


@cache
def from_data(terms):
    return pmor.DataDrivenReducer(
        synthetic,
        RANGE,
        frequencies=W16,
        window=(17.38, 20),
        snapshots=64,
        samples=np.linspace(*RANGE, 10),
        basis=pmor.PolynomialBasis(terms),
    ).reduce()


def moments():
    """the relative moment error against p, for several N"""
    figure, axes = plt.subplots(2, figsize=(8, 7), sharex=True, layout="constrained")
    methods = ("Series", series, W50, (2, 4, 6, 8)), ("From data", from_data, W16, (4, 6, 8))
    for ax, (name, reduce, w, counts) in zip(axes, methods, strict=True):
        for terms in counts:
            errors = [
                np.linalg.norm(reduce(terms).moment(p)[0] - exact(w, p).view(float))
                / np.linalg.norm(exact(w, p))
                for p in PS
            ]
            ax.semilogy(PS, errors, label=f"N = {terms}")
            print(f"  {name}, N = {terms}: at most {max(errors):.1e}")
        ax.set(title=name, ylabel="Relative moment error")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-12))
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    axes[1].set_xlabel("p")
    save(figure, "paper_moments")


def bode():
    """magnitudes, with the matched points"""
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), sharex=True, layout="constrained")
    omega = np.logspace(0, 4, 600)
    models = (
        (series(4), "series, order 100", W50[::4], "C3", "--", "o"),
        (from_data(6), "from data, order 32", W16, "C2", ":", "D"),
    )
    for ax, p in zip(axes.flat, (0.1, 0.2, 0.4, 1), strict=True):
        ax.semilogx(omega, 20 * np.log10(abs(exact(omega, p))), lw=3, alpha=0.4, label="plant")
        for family, name, w, color, line, marker in models:
            curve, points = (20 * np.log10(abs(family[p](1j * x))) for x in (omega, w))
            ax.semilogx(omega, curve, line, color=color, label=name)
            ax.semilogx(w, points, marker, color=color, mfc="none", label="its matched points")
            miss = abs(curve - 20 * np.log10(abs(exact(omega, p)))).max()
            print(f"  p = {p}, {name}: within {miss:.2g} dB")
        ax.set(title=f"p = {p}", xlabel="Frequency [rad/s]", ylabel="Magnitude [dB]")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save(figure, "paper_bode")


def h2():
    """the relative H2 error against p"""
    figure, ax = plt.subplots(figsize=(8, 5.5), layout="constrained")
    ps, errors = PS[::3], {}
    for name, family in {
        "series, moment form, order 100": series(4, "moment"),
        "series, projection form, order 100": series(4),
        "from data, order 32": from_data(6),
        "basis, defaults, order 32": pmor.BasisFunctionReducer(
            synthetic, RANGE, frequencies=W16
        ).reduce(),
    }.items():
        errors[name] = pmor.compare(synthetic, family, ps).h2_error
        ax.semilogy(ps, errors[name], label=name)
        print(f"  {name}: at most {errors[name].max():.1e}")
    better = ps[errors["series, moment form, order 100"] < errors["from data, order 32"]]
    print(f"  the moment form beats the data-driven one from {better[0]:.2f} to {better[-1]:.2f}")
    ax.set(xlabel="p", ylabel="Relative H2 error")
    figure.legend(loc="outside lower center", ncols=2)
    save(figure, "paper_h2")


if __name__ == "__main__":
    main(moments, bode, h2)
