"""The paths by which released versions offered their public objects. They stay importable."""

import importlib
import sys
from types import ModuleType

_MOVED = {
    "analysis.nonlinear": "nonlinear.comparison",
    "errors": "core.errors",
    "experiments.reading.files": "files.recordings.reader",
    "families.measured": "measured.family",
    "families.nonlinear": "nonlinear.family",
    "functions.basis": "core.functions.basis",
    "generator": "moments.generator",
    "nonlinear_generator": "nonlinear.generator",
    "plants.files": "files.matrices",
    "preservation.certificate": "guarantees.certificate",
    "preservation.supply": "guarantees.supply",
    "reducers.automatic.reduce": "reduction",
    "reducers.basis_function": "matching.basis_function",
    "reducers.data_driven": "measured.reducer",
    "reducers.nonlinear": "nonlinear.reducer",
    "reducers.series": "matching.series",
    "storage": "families.loading",
}


def _place(path: str, module: ModuleType) -> None:
    parent, _, name = path.rpartition(".")
    try:
        importlib.import_module(parent)
    except ModuleNotFoundError:
        _place(parent, ModuleType(parent))
        sys.modules[parent].__path__ = []
    sys.modules[path] = module
    setattr(sys.modules[parent], name, module)


for old, new in _MOVED.items():
    _place(f"{__package__}.{old}", importlib.import_module(f"{__package__}.{new}"))
