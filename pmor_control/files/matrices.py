"""Read a plant's matrices from the files in which models are published."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..core.errors import ReductionError
from .formats import abaqus, boeing, calculix, market
from .formats.models import read_matlab
from .formats.npz import read_npz
from .formats.text import matrix_name, quoted, read_text

_HEAD = 2**13  # bytes that tell the format: a header, and any comments above it


def read_matrices(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
) -> dict[str, Any]:
    """Read the matrices and models in a file of MATLAB, NumPy or a finite-element program.

    Parameters
    ----------
    path : str or path, or a list of them
        A ``.mat`` or ``.npz`` file; or, perhaps gzipped, a Matrix Market, Harwell-Boeing or
        Rutherford-Boeing file, an Abaqus ``.mtx`` file, or a CalculiX ``.sti`` or ``.mas`` file.
        MATLAB's v7.3 needs the extra ``hdf5``, and its ``ss`` objects the extra ``matlab``.

    Returns
    -------
    dict
        Float matrices by name: NumPy arrays, or `scipy.sparse.csc_array` where the file is
        sparse. A matrix inside structs and cells is named by its path, counting from 0, as in
        ``"sys.A[0]"``. A file of one unnamed matrix gives it the file's name, without an
        extension that only tells the format. A matrix with imaginary parts stays complex.

        A finite-element matrix ``"K"`` comes with ``"K.rows"``, which maps ``[node, direction]``
        to its row. Fixed degrees of freedom have no row. An ``ss`` object becomes a `StateSpace`
        with time in seconds, or a tuple (A, B, C, D, E), and an ``ss`` array an array of those.

    Examples
    --------
    >>> np.savez("plant.npz", A=[[-1]], B=[[1]], C=[[2]])  # doctest: +SKIP
    >>> read_matrices("plant.npz")["C"]  # doctest: +SKIP
    array([[2.]])
    """
    paths = path if isinstance(path, list | tuple) else [path]
    if not paths:
        raise ReductionError("path is an empty list. Give at least one file.")
    found: dict[str, Any] = {}
    sources: dict[str, Path] = {}
    exports = []  # of Abaqus, which are read together to get the same rows
    for file in dict.fromkeys(map(existing_file, paths)):
        matrices = _read(file)
        if matrices is None:
            exports.append(file)
            matrices = dict.fromkeys([matrix_name(file), f"{matrix_name(file)}.rows"])
        if not matrices:
            raise ReductionError(
                f"{file} holds no numeric matrix. Save A, B and C as plain matrices."
            )
        for name in matrices:
            if sources.setdefault(name, file) != file:
                raise ReductionError(
                    f"{sources[name]} and {file} both hold {name!r}. Read them one at a time."
                )
        found |= matrices
    return found | abaqus.read_abaqus(exports)


def existing_file(path: object) -> Path:
    """Check that `path` names a file that can be read and is not empty."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, but it is {path!r:.60}.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise ReductionError(f"{file} is a folder. Give the path of one file.")
    with file.open("rb") as stream:
        if not stream.read(1):
            raise ReductionError(f"{file} is empty. Save or copy it again.")
    return file


def _read(file: Path) -> dict[str, Any] | None:
    """What the file holds, or None if it is an export of Abaqus."""
    with file.open("rb") as stream:
        start = stream.read(16)
    extension = Path(file.name.lower().removesuffix(".gz")).suffix
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")) or extension == ".npz":
        return read_npz(file)
    if re.match(rb"MATLAB \d", start):
        return read_matlab(file)
    text = b"" if extension == ".mat" and b"\0" in start else read_text(file)
    head = text[:_HEAD]
    if banner := market.BANNER.match(head):
        return market.read_matrix_market(file, text, banner[1])
    if header := boeing.HEADER.match(head):
        return boeing.read_boeing(file, text, header)
    if extension == ".mat":
        return read_matlab(file)
    if extension in (".sti", ".mas"):
        return calculix.read_calculix(file, text)
    if extension in (".dof", ".mapping"):
        read = calculix.read_dof if extension == ".dof" else boeing.read_mapping
        return {matrix_name(file): read(file, text)}
    if abaqus.is_export(file, head):
        return None
    line = head.strip().partition(b"\n")[0]
    raise ReductionError(
        f"{file} starts with {quoted(line)}, which is no header of a known format"
        + (" (it is binary, or UTF-16 without a byte-order mark)" if b"\0" in head else "")
        + ". Give a .mat or .npz file, a Matrix Market or Harwell-Boeing file as text, an Abaqus "
        ".mtx file, or a CalculiX .sti or .mas file."
    )
