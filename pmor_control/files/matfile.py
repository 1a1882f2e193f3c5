"""The numeric arrays in a MATLAB file of any version, by their path through structs and cells."""

import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..core.arrays import Matrix
from ..core.errors import ReductionError
from .formats.entries import OverLimitError, as_float, check_bytes
from .formats.mat5 import checked_objects
from .formats.mat73 import check_heaps, check_sizes

_HDF5 = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class MatFile:
    """`arrays` has keys such as ``sys.A[0]``; `objects` has the class of each opaque variable."""

    arrays: dict[str, Matrix]
    objects: dict[str, str]


def read_mat(path: Path) -> MatFile:
    """Read every numeric array. Text and function handles are left out."""
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"# Created by Octave"):
        raise ReductionError(f"{path} is in Octave's text format. Save it with save -v7.")
    try:
        check_bytes(path.stat().st_size)
        items = list(_read_hdf5(path) if is_hdf5(path) else _read_classic(path))
    except ReductionError:
        raise
    except OverLimitError as error:
        raise ReductionError(f"{path} is too large: {error}. Save less in one file.") from error
    except Exception as error:  # Damage surfaces as nearly any exception of SciPy or h5py.
        raise ReductionError(
            f"{path} is damaged or is no MATLAB file ({type(error).__name__}: {error}). "
            "Save it again with save -v7."
        ) from error
    return MatFile(
        {name: value for name, value in items if not isinstance(value, str)},
        {name: value for name, value in items if isinstance(value, str)},
    )


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(520)[512:] == _HDF5


def children(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The fields of a struct or the elements of a cell array, each under its path."""
    if value.dtype.names:
        for prefix, element in _elements(name, value, indexed=False):
            for field in value.dtype.names:
                yield f"{prefix}.{field}", element[field]
    else:
        yield from _elements(name, value, indexed=True)


def _elements(name: str, array: Any, indexed: bool) -> Iterator[tuple[str, Any]]:
    """The elements of a cell or struct array, under ``name[i]`` or ``name[i, j]``."""
    array = np.atleast_1d(np.squeeze(array))
    for index in np.ndindex(array.shape):
        yield f"{name}{list(index)}" if indexed or array.size > 1 else name, array[index]


def _read_classic(path: Path) -> Iterator[tuple[str, Matrix | str]]:
    from scipy.io import loadmat, matlab

    data = path.read_bytes()
    if 0 not in data[:4]:  # Version 4 starts with a small integer, and SciPy reads it in Python.
        yield from checked_objects(data).items()
    with warnings.catch_warnings():
        # Up to 1.17, SciPy files every opaque object under "None", and warns at the second.
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
        variables = loadmat(io.BytesIO(data), spmatrix=False)
    del data
    for name, value in variables.items():
        if not name.startswith("__") and not isinstance(value, matlab.MatlabOpaque):
            yield from _walk_classic(name, value)


def _walk_classic(name: str, value: Any) -> Iterator[tuple[str, Matrix | str]]:
    from scipy.io import matlab

    if sparse.issparse(value):
        yield name, as_float(value)
    elif isinstance(value, matlab.MatlabOpaque):
        # The class comes just before the content, whatever the version of SciPy calls the fields.
        yield name, _text(value.ravel()[0].tolist()[-2])
    elif isinstance(value, matlab.MatlabFunction) or not isinstance(value, np.ndarray):
        return
    elif value.dtype.names or value.dtype.kind == "O":
        for path, child in children(name, value):
            yield from _walk_classic(path, child)
    elif value.dtype.kind in "biufc":
        yield name, as_float(value)


def _read_hdf5(path: Path) -> Iterator[tuple[str, Matrix | str]]:
    try:
        import h5py
    except ImportError as error:
        raise ReductionError(
            f"{path} is a MATLAB v7.3 file, which needs h5py. Run pip install h5py, "
            "or save the file with save -v7."
        ) from error
    check_heaps(path)
    with h5py.File(path, "r") as file:
        check_sizes(path, file)
        for name, node in file.items():
            if not name.startswith("#"):
                yield from _walk_hdf5(name, node)


def _walk_hdf5(name: str, node: Any) -> Iterator[tuple[str, Matrix | str]]:
    import h5py

    kind = _text(node.attrs.get("MATLAB_class", ""))
    if kind in ("char", "function_handle"):
        return
    if "MATLAB_object_decode" in node.attrs:
        yield name, kind
    elif "MATLAB_sparse" in node.attrs:
        starts = node["jc"][()].ravel().astype(np.int64)
        # A sparse matrix of zeros is stored without "data" and "ir".
        values = _hdf5_numbers(node["data"]).ravel() if "data" in node else np.zeros(0)
        rows = node["ir"][()].ravel().astype(np.int64) if "ir" in node else np.zeros(0, int)
        shape = (int(np.asarray(node.attrs["MATLAB_sparse"]).item()), len(starts) - 1)
        yield name, as_float(sparse.csc_array((values, rows, starts), shape=shape))
    elif isinstance(node, h5py.Group):
        for field, child in node.items():
            if _holds_references(child) and "MATLAB_class" not in child.attrs:
                # A struct array keeps one array of references per field.
                for prefix, reference in _elements(name, child[()].T, indexed=False):
                    yield from _walk_hdf5(f"{prefix}.{field}", node.file[reference])
            else:
                yield from _walk_hdf5(f"{name}.{field}", child)
    elif node.attrs.get("MATLAB_empty", 0):
        if kind not in ("cell", "struct"):
            yield name, np.zeros(0).reshape(node[()].ravel().astype(int))
    elif _holds_references(node):
        for prefix, reference in _elements(name, node[()].T, indexed=True):
            yield from _walk_hdf5(prefix, node.file[reference])
    elif node.dtype.names or node.dtype.kind in "biufc":
        yield name, as_float(_hdf5_numbers(node).T)


def _holds_references(node: Any) -> bool:
    import h5py

    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None


def _hdf5_numbers(dataset: Any) -> Matrix:
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _text(value: object) -> str:
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)
