"""Read a plant's matrices from the files in which models are published."""

import codecs
import gzip
import io
import os
import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse

from ..core.arrays import Matrix
from ..core.errors import ReductionError, warn
from .matfile import as_float, read_mat

_MODEL_CLASSES = {"ss", "tf", "zpk", "sparss", "mechss", "idss", "idtf", "genss", "uss"}


def read_matrices(path: str | os.PathLike[str]) -> dict[str, Matrix]:
    """Read the matrices in a MATLAB, Matrix Market or NumPy file.

    Parameters
    ----------
    path : str or path
        A ``.mat`` file (v7.3 needs h5py), a Matrix Market file (also gzipped), or an ``.npz``
        file from `numpy.savez` or `scipy.sparse.save_npz`.

    Returns
    -------
    dict
        Float matrices by name: NumPy arrays, or `scipy.sparse.csc_array` where the file is
        sparse. A matrix inside structs and cells is named by its path, counting from 0, as in
        ``"sys.A[0]"``. A file of one unnamed matrix gives it the file's name without the
        extension. A matrix with imaginary parts stays complex.

    Examples
    --------
    >>> np.savez("plant.npz", A=[[-1]], B=[[1]], C=[[2]])  # doctest: +SKIP
    >>> read_matrices("plant.npz")["C"]  # doctest: +SKIP
    array([[2.]])
    """
    file = existing_file(path)
    with file.open("rb") as stream:
        start = stream.read(64)
    if start.startswith(b"PK") or file.suffix.lower() == ".npz":
        matrices = _read_npz(file)
    elif b"%matrixmarket" in start.lower() or file.name.lower().endswith((".mtx", ".mtx.gz")):
        matrices = _read_matrix_market(file)
    elif start.startswith(b"MATLAB") or file.suffix.lower() == ".mat":
        matrices = _read_matlab(file)
    else:
        raise ReductionError(
            f"{file} is no MATLAB, Matrix Market or NumPy file. Give a .mat, .mtx or .npz file."
        )
    if not matrices:
        raise ReductionError(f"{file} holds no numeric matrix. Save A, B and C as plain matrices.")
    return matrices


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


def _read_matlab(file: Path) -> dict[str, Matrix]:
    content = read_mat(file)
    for name, kind in content.objects.items():
        if kind in _MODEL_CLASSES or not content.arrays:
            steps = {
                "sparss": f"[A, B, C, D, E] = sparssdata({name}); save plant.mat A B C D E",
                "mechss": f"[M, D, K, B, C] = mechssdata({name}); save plant.mat M D K B C",
            }.get(kind, f"[A, B, C, D, E] = dssdata({name}); save plant.mat A B C D E")
            message = (
                f"{name!r} in {file} is a MATLAB {kind} object, which only MATLAB can open. Save "
                f"its matrices there{f': {steps}' if kind in _MODEL_CLASSES else ' instead.'}"
            )
            if not content.arrays:
                raise ReductionError(message)
            warn(message)
    return content.arrays


def _read_matrix_market(file: Path) -> dict[str, Matrix]:
    from scipy.io import mmread

    try:
        data = file.read_bytes()
        data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            data = data.decode("utf-16").encode()
        # SciPy's parser stops at the D of a Fortran exponent, or at a comma, and keeps the rest.
        lines = data.removeprefix(codecs.BOM_UTF8).strip().splitlines()
        for number, line in enumerate(lines[1:], start=1):
            if not line.lstrip().startswith(b"%"):
                lines[number] = line.lower().replace(b"d", b"e")
                if lines[number].translate(None, b"0123456789+-.e \t"):
                    raise ValueError(f"line {number + 1} reads {line.decode('latin-1')!r:.60}")
        matrix = as_float(mmread(io.BytesIO(b"\n".join([*lines, b""]))))
    except (ValueError, OSError, EOFError, OverflowError, MemoryError) as error:
        raise ReductionError(
            f"{file} is not valid Matrix Market ({error}). Correct it or save it again."
        ) from error
    name = file.name
    for extension in (".gz", ".mtx"):
        name = name[: -len(extension)] if name.lower().endswith(extension) else name
    return {name: matrix}


def _read_npz(file: Path) -> dict[str, Matrix]:
    try:
        with zipfile.ZipFile(file) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        with np.load(file, allow_pickle=False) as content:
            arrays = {name: content[name] for name in names}
        if {"format", "shape", "data"} <= set(names):
            return {file.stem: as_float(sparse.load_npz(file))}
    except Exception as error:  # Damage surfaces as nearly any exception of zipfile or NumPy.
        if "allow_pickle" in str(error):
            raise ReductionError(
                f"{file} holds pickled objects, which are not loaded because they can run code. "
                "Save sparse matrices with scipy.sparse.save_npz or scipy.io.savemat."
            ) from error
        raise ReductionError(
            f"{file} is damaged or is no .npz file ({error}). Save it again with numpy.savez."
        ) from error
    return {name: as_float(value) for name, value in arrays.items() if value.dtype.kind in "biufc"}
