"""A network's parameters from a Touchstone file, version 1 or 2.

scikit-rf arranges the numbers. It is given a checked copy in one fixed form, since it turns all
parameters into S, drops rows after a falling frequency, and reads options only in one order.
"""

import io
import itertools
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError
from ...plants.matrices import Signals
from ...plants.sweep import Sweep
from ..recordings.decoding import encodings, text_lines
from .channels import chosen
from .scales import Units

_SUFFIX = re.compile(r"\.[sghyz](\d{1,6}|n)p|\.ts", re.IGNORECASE)
_START = re.compile(rb"^[ \t]*(\[version\]|#\s*[kmg]?hz\s+[sghyz]\s+(ma|db|ri)\b)", re.I | re.M)
_OPTIONS = {
    **{unit.lower(): ("unit", unit) for unit in ("Hz", "kHz", "MHz", "GHz")},
    **{letter: ("parameter", letter) for letter in "sghyz"},
    **{form: ("format", form) for form in ("ma", "db", "ri")},
}
# The quantities at the ports, for inputs and for outputs: waves, voltages or currents.
_QUANTITIES = {
    "s": ("a", "b"),
    "z": ("i", "v"),
    "y": ("v", "i"),
    "h": ("iv", "vi"),
    "g": ("vi", "iv"),
}
_NOISE = 5  # numbers on a line of noise data


class _Line(NamedTuple):
    number: int
    words: list[str]


@dataclass
class _Content:
    """The option line, the words behind each keyword, and the lines of network data."""

    options: _Line | None = None
    keywords: dict[str, list[str]] = field(default_factory=dict)
    data: list[_Line] = field(default_factory=list)

    @property
    def first_version(self) -> bool:
        return not self.word("version").startswith("2")

    def word(self, keyword: str, default: str = "") -> str:
        return " ".join(self.keywords.get(keyword, [default])).lower()


def is_touchstone(file: Path, start: bytes) -> bool:
    """Whether the suffix of `file`, or its `start`, is that of a Touchstone file."""
    return bool(_SUFFIX.fullmatch(file.suffix) or _START.search(start))


def read_touchstone(file: Path, inputs: object, outputs: object, units: Units) -> Sweep:
    """The parameters that the file holds, with impedances in ohms and admittances in siemens."""
    try:
        from skrf.io.touchstone import Touchstone
    except ImportError as error:
        raise ReductionError(
            f"{file} is a Touchstone file, which needs scikit-rf. "
            "Run pip install 'pmor_control[touchstone]'."
        ) from error
    content = _content(file)
    options, resistances = _options(file, content)
    factor = units.omega_factor(file, [options["unit"]])
    if options["format"] == "ri":
        units.check_cartesian(file)
    else:
        units.settle(file, "magnitude", ["dB" if options["format"] == "db" else "linear"])
        units.settle(file, "phase", ["deg"])
    ports = _ports(file, content)
    shape = content.word("matrix format", "full")
    order = content.word("two-port data order", "21_12")
    if shape not in ("full", "lower", "upper") or order not in ("12_21", "21_12"):
        raise ReductionError(f"{file} has an unknown [Matrix Format] or [Two-Port Data Order].")
    size = 1 + ports * (2 * ports if shape == "full" else ports + 1)
    records = _records(file, content, ports, size, options["format"] == "db")
    copy = io.StringIO(
        f"[Version] 2.0\n# Hz S {options['format']} R 50\n[Number of Ports] {ports}\n"
        f"[Two-Port Data Order] {order if shape == 'full' else '12_21'}\n"
        f"[Matrix Format] {shape}\n[Network Data]\n" + "\n".join(records)
    )
    copy.name = "copy.ts"
    frequencies, values = Touchstone(copy).get_sparameter_arrays()
    taken, given = _names(file, content, options["parameter"], ports)
    if options["parameter"] != "s" and content.first_version:
        values = values * _normalisation(file, resistances, taken, given)
    u, y = chosen(file, "inputs", inputs, taken), chosen(file, "outputs", outputs, given)
    values = values[:, list(map(given.index, y))][:, :, list(map(taken.index, u))]
    return Sweep(frequencies * factor, values, Signals(tuple(u), tuple(y)))


def _content(file: Path) -> _Content:
    content, section = _Content(), ""
    for number, line in enumerate(text_lines(file, encodings(file)[0]), start=1):
        text = line.partition("!")[0].strip()
        keyword = re.match(r"\[(.*?)\](.*)", text)
        name = " ".join(keyword[1].lower().split()) if keyword else ""
        if not text or (section == "begin information" and name != "end information"):
            continue
        if keyword:
            if name in content.keywords:
                raise ReductionError(f"{file}, line {number}: [{name}] comes twice. Delete one.")
            content.keywords[section := name] = keyword[2].split()
        elif text.startswith("#"):
            words = text[1:].lower().split()
            # The format ignores later option lines, but one among the data starts another file.
            if content.options and content.data and words != content.options.words:
                raise ReductionError(
                    f"{file}, line {number}: the options change. Save each network on its own."
                )
            content.options = content.options or _Line(number, words)
        elif section in ("reference", "mixed-mode order") and _goes_on(content, section):
            content.keywords[section] += text.split()
        elif section not in ("noise data", "end"):
            content.data.append(_Line(number, text.split()))
    return content


def _goes_on(content: _Content, keyword: str) -> bool:
    """Whether a keyword that has a word for each port still lacks some."""
    ports = content.word("number of ports")
    return ports.isdecimal() and len(content.keywords[keyword]) < float(ports)


def _options(file: Path, content: _Content) -> tuple[dict[str, str], list[complex]]:
    """The options, which may come in any order, and the reference resistances."""
    if content.options is None:
        raise ReductionError(
            f"{file} has no option line, so it states no units. Put a line such as "
            "'# GHz S MA R 50' above the numbers."
        )
    options: dict[str, str] = {}
    resistances = []
    for k, word in enumerate(content.options.words):
        kind, value = _OPTIONS.get(word, ("", ""))
        if kind and kind not in options:
            options[kind] = value
        elif "r" in content.options.words[:k] and (ohms := _impedance(word)).real > 0:
            resistances.append(ohms)
        elif word != "r":
            raise ReductionError(
                f"{file}, line {content.options.number}: {word!r:.40} does not fit the option "
                "line. Write it like '# GHz S MA R 50'."
            )
    # The format itself says what holds for an option that is left out.
    return {"unit": "GHz", "parameter": "s", "format": "ma"} | options, resistances or [50.0]


def _ports(file: Path, content: _Content) -> int:
    if not content.data:
        raise ReductionError(f"{file} has no network data. Check that it was saved whole.")
    suffix = _SUFFIX.fullmatch(file.suffix)
    stated = content.word("number of ports", (suffix and suffix[1]) or "n")
    if stated == "n":
        # Only the line that starts with the frequency has an odd count of numbers.
        rest = itertools.takewhile(lambda line: len(line.words) % 2 == 0, content.data[1:])
        return max(1, math.isqrt(sum(len(x.words) for x in (content.data[0], *rest)) // 2))
    if not re.fullmatch(r"0*[1-9][0-9]{0,5}", stated):
        raise ReductionError(f"{file} has {stated!r:.40} as its number of ports. Correct that.")
    return int(stated)


def _records(file: Path, content: _Content, ports: int, size: int, decibels: bool) -> list[str]:
    """The `size` numbers of each frequency as one line, without the noise data."""
    records, last = [], -math.inf
    # Version 1 breaks lines between pairs only, and has no keyword before its noise data.
    first_version = content.first_version
    words: list[str] = []
    for index, line in enumerate(content.data):
        numbers = list(map(_number, line.words))
        for k, number in enumerate(numbers):
            # A magnitude of 0, as for a port that was not measured, is -inf in dB.
            zero = decibels and number == -math.inf and (len(words) + k) % 2
            if not (zero or math.isfinite(number)):
                raise ReductionError(
                    f"{file}, line {line.number}: {line.words[k]!r:.40} is not a finite number "
                    "with a decimal point. Correct it."
                )
        if not words:
            if first_version and ports == 2 and numbers[0] <= last and len(numbers) == _NOISE:
                _check_noise(file, content.data[index:])
                break
            last = numbers[0]
        words += line.words
        if len(words) == size:
            records.append(" ".join(words))
            words = []
        elif (
            len(words) > size or line is content.data[-1] or (first_version and len(words) % 2 == 0)
        ):
            raise ReductionError(
                f"{file}, line {line.number}: a frequency has {len(words)} numbers up to here, "
                f"but {ports} port(s) need {size}. Complete the data, or correct the number of "
                "ports in the file or its suffix."
            )
    count = content.word("number of frequencies", str(len(records)))
    if count.lstrip("0") != str(len(records)):
        raise ReductionError(
            f"{file} announces {count:.40} frequencies, but has {len(records)}. Check that it "
            "was saved whole."
        )
    return records


def _check_noise(file: Path, lines: list[_Line]) -> None:
    if other := next((line for line in lines if len(line.words) != _NOISE), None):
        raise ReductionError(
            f"{file}, line {lines[0].number}: noise data start here, but line {other.number} "
            f"does not have their {_NOISE} numbers. Correct one of the two."
        )


def _names(file: Path, content: _Content, parameter: str, ports: int) -> list[list[str]]:
    """The names of the inputs and of the outputs, such as ``a1`` and ``b2`` for S21."""
    labels = content.keywords.get("mixed-mode order", [str(k + 1) for k in range(ports)])
    fitting = all(re.fullmatch(r"[Ss]?\d+|[DdCc]\d+,\d+", label) for label in labels)
    if len({label.upper() for label in labels}) != ports or len(labels) != ports or not fitting:
        raise ReductionError(f"{file} has no [Mixed-Mode Order] with an entry for each port.")
    if parameter in "gh" and ports != 2:
        raise ReductionError(f"{file} has {parameter.upper()} parameters, which need two ports.")
    return [
        [letter + label.upper() for letter, label in zip(itertools.cycle(letters), labels)]
        for letters in _QUANTITIES[parameter]
    ]


def _normalisation(
    file: Path, resistances: list[complex], inputs: list[str], outputs: list[str]
) -> Array:
    """Version 1 divides each voltage by the root of R, and multiplies each current by it."""
    if len(resistances) not in (1, len(inputs)):
        raise ReductionError(f"{file} has {len(resistances)} resistances for {len(inputs)} ports.")
    if np.imag(resistances).any():
        raise ReductionError(f"{file} is normalised to a complex R. Export it as S parameters.")
    u, y = (
        np.power(np.real(resistances), [0.5 if name[0] == "v" else -0.5 for name in names])
        for names in (inputs, outputs)
    )
    return np.asarray(y[:, None] / u)


def _impedance(word: str) -> complex:
    """scikit-rf writes R as a complex number, such as ``(50+0j)``."""
    try:
        return complex(word)
    except ValueError:
        return complex(math.nan)


def _number(word: str) -> float:
    try:
        return math.nan if "_" in word else float(word)
    except ValueError:
        return math.nan
