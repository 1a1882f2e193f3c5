"""How fast `read_experiment` is beside pandas, and how its cost grows with the rows."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas
from common import array_megabytes, best_times, main

import pmor_control as pmor

FORMS = {
    "6 digits": ("%.6g", ",", "."),
    "19 digits": ("%.18e", ",", "."),
    "decimal commas": ("%.6f", ";", ","),
}


def write(path: Path, rows: int, form: str) -> Path:
    number, separator, mark = FORMS[form]
    table = np.c_[np.arange(rows), np.random.default_rng(0).normal(size=(rows, 2))]
    np.savetxt(path, table, number, separator, header=separator.join("tuy"), comments="")
    path.write_text(path.read_text().replace(".", mark))
    return path


def csv() -> None:
    """Time as a multiple of pandas.read_csv's, and the cost of ten times the rows."""
    print("numbers        100,000 rows  1,000,000 rows  growth of time  growth of memory")
    with tempfile.TemporaryDirectory() as folder:
        for form, (_, separator, mark) in FORMS.items():
            paths = [write(Path(folder, f"{rows}.csv"), rows, form) for rows in (10**5, 10**6)]
            ours = [partial(pmor.read_experiment, path, 1) for path in paths]
            theirs = [partial(pandas.read_csv, path, sep=separator, decimal=mark) for path in paths]
            small, large, *peer = best_times(*ours, *theirs, rounds=7)
            memory = [array_megabytes(work) for work in ours]
            print(
                f"{form:14} {small / peer[0]:12.1f} {large / peer[1]:15.1f} "
                f"{large / small:15.1f} {memory[1] / memory[0]:17.1f}"
            )


if __name__ == "__main__":
    main(csv)
