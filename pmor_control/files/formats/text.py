"""Matrix files as text: their encoding, their names, and numbers read whole or not at all."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...core.errors import ReductionError
from .entries import OverLimitError, check_bytes

_EXTENSION = re.compile(r"(\.(mtx|mm|rb|hb|[rcip][suhzr]a|matrix|txt|dat))?(\.gz)?$", re.I)
_ENCODINGS = {  # UTF-32 first, since its mark starts with that of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_EXPONENTS = bytes.maketrans(b"dDE", b"eee")
_BARE_EXPONENT = re.compile(rb"[+-](?<=[\d.][+-])\d{3}\b")  # Fortran writes 1e-100 as 0.1-099
_NUMBER = re.compile(rb"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_BLOCK = 2**24  # bytes unpacked at a time, so that the limit is met before memory runs out


@contextmanager
def refusing(file: Path, kind: str) -> Iterator[None]:
    """Turn a `ValueError` that names a fault into the refusal of `file`."""
    try:
        yield
    except ReductionError:
        raise
    except OverLimitError as error:
        raise ReductionError(f"{file} is too large: {error}. Save a smaller model.") from error
    except ValueError as error:
        raise ReductionError(
            f"{file} cannot be read as {kind}: {error}. Correct it or save it again."
        ) from error


def matrix_name(file: Path) -> str:
    """The file's name, less an extension that only tells its format."""
    return _EXTENSION.sub("", file.name, count=1)


def neighbour(file: Path, extension: str) -> Path | None:
    """The file of the same name with another `extension`, in any letter case or gzipped."""
    stem = Path(file.name.removesuffix(".gz")).stem
    for ending in (extension, extension.upper(), f"{extension}.gz"):
        if (other := file.with_name(stem + ending)).is_file():
            return other
    return None


def read_text(file: Path) -> bytes:
    """The content, unpacked, in an encoding that extends ASCII, with plain line ends."""
    with refusing(file, "text"):
        check_bytes(file.stat().st_size)
        data = file.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = _unpacked(data)
        for encoding, marks in _ENCODINGS.items():
            if data.startswith(marks):
                data = data.decode(encoding).encode()
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if not data.isascii():  # as when it was copied from a web page
        data = data.replace("\N{NO-BREAK SPACE}".encode(), b" ")
        data = data.replace("\N{MINUS SIGN}".encode(), b"-")
    return re.sub(rb"\r+\n|\r", b"\n", data) if b"\r" in data else data


def _unpacked(data: bytes) -> bytes:
    blocks = []
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while block := stream.read(_BLOCK):
                blocks.append(block)
                check_bytes(stream.tell())
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"its gzip packing is damaged ({error})") from error
    return b"".join(blocks)


def without_comments(text: bytes, mark: bytes) -> bytes:
    """`text` with comment lines left empty, so that the others keep their numbers."""
    end = text.rfind(mark) + 1
    if not end:
        return text
    end = text.find(b"\n", end) + 1 or len(text)
    return re.sub(rb"(?m)^[ \t]*" + re.escape(mark) + rb".*", b"", text[:end]) + text[end:]


def number_table(text: bytes, width: int, first_line: int = 1, commas: bool = False) -> Array:
    """The finite numbers of `text`, which has `width` on each line that is not empty."""
    plain = _plain(text, commas)
    if not plain or plain.isspace():
        return np.zeros((0, width))
    try:
        table = np.loadtxt(io.BytesIO(plain), ndmin=2, comments=None, encoding="ascii")
        if table.shape[1] != width or not np.isfinite(table).all():
            raise ValueError("its lines do not hold the numbers that they should")
    except ValueError:
        for number, line in enumerate(io.BytesIO(text), first_line):
            fields = _plain(line, commas).split()
            if fields and (len(fields) != width or not all(map(_is_finite, fields))):
                expected = "one finite number" if width == 1 else f"{width} finite numbers"
                raise ValueError(
                    f"line {number} reads {quoted(line)}, but it must hold {expected}"
                    + (", with a point as the decimal mark" if b"," in line else "")
                ) from None
        raise
    _check_last_number(plain)
    return table


def quoted(line: bytes) -> str:
    return repr(line.strip()[:70].decode(errors="replace"))


def is_number(field: bytes) -> bool:
    return _is_finite(_plain(field, False).strip())


def _is_finite(field: bytes) -> bool:
    return bool(_NUMBER.fullmatch(field) and np.isfinite(float(field)))


def _plain(text: bytes, commas: bool) -> bytes:
    text = text.translate(_EXPONENTS)
    return _BARE_EXPONENT.sub(rb"e\g<0>", text.replace(b",", b" ") if commas else text)


def _check_last_number(plain: bytes) -> None:
    """Without a line end, a number that was cut shows only by its unlikeness to those before."""
    if plain[-1:].isspace():
        return
    # Some lines of the longest kind; the first of them may be partial.
    *before, last = [line.split()[-1] for line in plain[-800:].split(b"\n") if line.strip()]
    whole = re.compile(rb"e[+-]\d\d").search
    if before and all(map(whole, before[1:] or before)) and not whole(last):
        raise ValueError(f"it ends in the middle of a number, at {quoted(last)}")
