"""Warnings from holding recordings against each other, which no single one would give."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..experiments.spectrum import Spectrum

_DISAGREEMENT = 0.2
_UNCERTAINTY = 0.2
_LARGEST_BEND = 0.3
_LARGEST_TURN = 0.7
"""The sine of the angle between two responses beyond which their mean resembles neither."""


def pooling_findings(spectra: Sequence[Spectrum], H: Array, lines: Array) -> list[str]:
    """Check the response `H` that was pooled from `spectra`, at the frequencies in `lines`.

    `H` has shape (frequencies, outputs, inputs).
    """
    if not lines.any():
        return []
    explained = np.zeros(H.shape[1])
    missed, whole = np.zeros((2, len(spectra), H.shape[1]))
    for k, spectrum in enumerate(spectra):
        own = lines & np.isfinite(spectrum.spread)
        y, spread = spectrum.y[:, own], spectrum.spread[own]
        predicted = np.einsum("fyu,uf->yf", H[own], spectrum.u[:, own])
        explained += (np.abs(predicted) ** 2 / spread).sum(axis=1)
        noise = spread @ (spectrum.output_noise + np.abs(H[own]) ** 2 @ spectrum.input_noise)
        miss, whole[k] = ((np.abs(part) ** 2).sum(axis=1) for part in (y - predicted, predicted))
        missed[k] = miss * (miss > 25 * noise)
    # Noise alone explains its own variance once for each frequency and input.
    chance = np.mean([s.output_noise for s in spectra], axis=0) * lines.sum() * H.shape[2]
    if (lost := np.flatnonzero(chance >= _UNCERTAINTY**2 * explained)).size:
        noisiest = max(spectra, key=lambda spectrum: spectrum.output_noise[lost[0]])
        return [
            f"In {noisiest.label}, the response of output {lost[0]} hardly stands out from the "
            "noise. Check the sensor and the column, raise the input, or record for longer."
        ]
    shares = np.sqrt(missed / np.maximum(whole, whole.mean(axis=0))).max(axis=1)
    if shares.max() <= _DISAGREEMENT:
        return []
    return [
        f"The recordings at one parameter value disagree: {spectra[shares.argmax()].label} is "
        f"{shares.max():.0%} off their common fit, far beyond its noise. Check their p and wiring, "
        "and that the plant is linear at these input levels."
    ]


def offset_findings(label: str, H: Array, frequencies: Array, known: Array) -> list[str]:
    """Warn where the response is flat at the lowest tone, and yet jumps to its value at 0.

    `known` has shape (frequencies, inputs), and says where `H` was measured.
    """
    if len(frequencies) < 2:
        return []
    zero, lowest = np.argsort(frequencies)[:2]
    jump = np.abs(H[zero] - H[lowest]) * known[zero] * known[lowest]
    plausible = 3 * np.abs(H[lowest].imag) + 0.05 * np.abs(H).max(axis=0)
    if not (jump > plausible).any():
        return []
    return [
        f"In {label}, the gain at 0 does not continue the response at {frequencies[lowest]:.6g} "
        "rad/s, as happens with a sensor offset. Record at two constant input levels for each "
        "parameter value, or take 0 out of frequencies."
    ]


def spacing_findings(labels: Sequence[str], unit: Array, values: Array) -> list[str]:
    """Warn where points that are too few to cross-validate are also too far apart.

    `unit` has the points in the coordinates of the fit, and `values` the response at each.
    """
    rows = values.reshape(len(values), -1)
    norms = np.linalg.norm(rows, axis=1) + 1e-300
    if unit.shape[1] == 1 and len(unit) > 2:
        rising = np.argsort(unit[:, 0])
        left, middle, right = rising[:-2], rising[1:-1], rising[2:]
        along = (unit[middle] - unit[left]) / (unit[right] - unit[left])
        line = (1 - along) * rows[left] + along * rows[right]
        bends = np.linalg.norm(rows[middle] - line, axis=1) / norms[[left, middle, right]].max(0)
        if bends.max() <= _LARGEST_BEND:
            return []
        cause = (
            f"The moments of {labels[middle[bends.argmax()]]} are {bends.max():.0%} off the line "
            "through those of its neighbours"
        )
    else:
        distances = np.linalg.norm(unit[:, None] - unit, axis=2)
        nearest = np.where(distances > 0, distances, np.inf).argmin(axis=1)
        cosines = (rows * rows[nearest].conj()).sum(axis=1).real / norms / norms[nearest]
        k = int(np.abs(cosines).argmin())
        if 1 - cosines[k] ** 2 <= _LARGEST_TURN**2:
            return []
        cause = f"The moments of {labels[k]} and {labels[nearest[k]]} have different shapes"
    return [
        f"{cause}, so the fit across the parameters may be poor in between. Give more parameter "
        "values: a resonance should move by less than its width from one to the next."
    ]
