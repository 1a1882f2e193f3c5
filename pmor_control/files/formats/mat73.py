"""Check a MAT file of version 7.3 for the damage that the HDF5 library does not survive."""

import mmap
import struct
from pathlib import Path
from typing import Any

from .entries import check_bytes

_BEST_PACKING = 1100  # no file holds more than this times its size: deflate reaches 1032
_HEAP = b"GCOL\x01\0\0\0"
_HEADER = 16  # bytes before the content of a heap, and before that of each item in it


def check_heaps(path: Path) -> None:
    """HDF5 steps through a heap, which holds names of fields, for ever if a step has length 0."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(_HEAP)
        while start >= 0:
            end = start + struct.unpack_from("<Q", data, start + 8)[0]
            position = start + _HEADER
            while position + _HEADER <= end:
                index, size = struct.unpack_from("<H6xQ", data, position)
                # Item 0 is the free space, whose size includes its header.
                step = _HEADER + size + -size % 8 if index else size
                if not _HEADER <= step <= end - position:
                    raise ValueError(f"the item at byte {position} does not fit into its heap")
                position += step
            start = data.find(_HEAP, position)


def check_sizes(path: Path, file: Any) -> None:
    """Add up what the datasets of the open h5py `file` claim, before any is read."""
    sizes = []
    file.visititems(lambda name, node: sizes.append(getattr(node, "nbytes", 0)))
    check_bytes(sum(sizes))
    if sum(sizes) > _BEST_PACKING * path.stat().st_size:
        raise ValueError(f"it claims {sum(sizes):,} bytes that it does not have")
