"""NumPy's .npz files, whose headers are trusted only as far as the bytes that follow them."""

import math
import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse

from ...core.arrays import Array, Matrix
from ...core.errors import ReductionError
from .entries import OverLimitError, as_float, check_bytes
from .text import refusing


class PickledError(ValueError):
    """An array of Python objects."""


def read_member(archive: zipfile.ZipFile, name: str) -> Array:
    """The array that `numpy.savez` saved under `name`."""
    with archive.open(f"{name}.npy") as file:
        short = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
        if dtype.hasobject:
            raise PickledError(f"{name} does not hold numbers")
        size = math.prod(shape) * dtype.itemsize
        if size != archive.getinfo(f"{name}.npy").file_size - file.tell():
            raise ValueError(f"{name} claims a size of {size} bytes that it does not have")
        content = bytearray()
        while block := file.read(2**24):  # A zip file's own sizes may be wrong too.
            content += block
    return np.frombuffer(content, dtype).reshape(shape, order="F" if fortran else "C")


def read_npz(file: Path) -> dict[str, Matrix]:
    with refusing(file, "NumPy's .npz"):
        try:
            return _matrices(file)
        except OverLimitError:
            raise
        except PickledError as error:
            raise ReductionError(
                f"{file} holds pickled objects, which are not loaded because they can run code. "
                "Save sparse matrices with scipy.sparse.save_npz or scipy.io.savemat."
            ) from error
        except Exception as error:  # Damage surfaces as nearly any exception of zipfile or NumPy.
            raise ReductionError(
                f"{file} is damaged or is no .npz file ({error}). Save it again with numpy.savez."
            ) from error


def _matrices(file: Path) -> dict[str, Matrix]:
    with zipfile.ZipFile(file) as archive:
        check_bytes(sum(entry.file_size for entry in archive.infolist()))
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        arrays = {name: read_member(archive, name) for name in names}
    if {"format", "shape", "data"} <= arrays.keys():
        return {file.stem: as_float(sparse.load_npz(file))}
    return {name: as_float(value) for name, value in arrays.items() if value.dtype.kind in "biufc"}
