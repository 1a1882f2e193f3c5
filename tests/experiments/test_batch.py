import os
import subprocess
import sys
import time
from functools import partial

import joblib
import numpy as np
import pytest
from scipy import sparse

from pmor_control import ReductionError, ReductionWarning
from pmor_control.core.parallel import Workers
from pmor_control.experiments.batch import Simulation, run_simulations
from pmor_control.experiments.cache import digest


def squares(values, calls, broken=()):
    def run(value):
        calls.append(value)
        if value in broken:
            raise ZeroDivisionError("no step size left")
        time.sleep(0.002 * (value % 3))
        return {"y": np.array([value**2.0]), "pid": np.array(os.getpid())}

    return [Simulation(f"p = {value}", partial(run, value), ("square", value)) for value in values]


def results(outcomes):
    return [outcome["y"][0] for outcome in outcomes]


@pytest.mark.parametrize("n_jobs", [1, 3, None])
def test_outcomes_come_in_order(n_jobs):
    outcomes = run_simulations(squares(range(7), []), Workers(n_jobs), prefer="threads")
    assert results(outcomes) == [value**2 for value in range(7)]


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_failure_keeps_what_is_finished(tmp_path, n_jobs):
    first, second = [], []
    with pytest.raises(ReductionError, match=r"p = 3 failed: ZeroDivisionError: no step.*kept in"):
        run_simulations(squares(range(60), first, {3}), Workers(n_jobs), tmp_path, "threads")
    outcomes = run_simulations(squares(range(60), second), Workers(n_jobs), tmp_path, "threads")
    assert results(outcomes) == [value**2 for value in range(60)]
    assert len(first) < 60
    assert sorted(first + second) == sorted([3, *range(60)])


def test_a_killed_run_resumes(tmp_path):
    script = """
import os, sys
from functools import partial
import numpy as np
from pmor_control.experiments.batch import Simulation, run_simulations
from pmor_control.core.parallel import Workers

def run(value):
    return os._exit(9) if value == 3 else {"y": np.array([value**2.0])}

work = [Simulation("", partial(run, value), ("square", value)) for value in range(5)]
run_simulations(work, Workers(1), sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path]).returncode == 9
    calls = []
    outcomes = run_simulations(squares(range(5), calls), Workers(1), tmp_path)
    assert (calls, results(outcomes)) == ([3, 4], [0, 1, 4, 9, 16])


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(np.float64(9).tobytes(), np.float64(8).tobytes()),
    ],
)
def test_a_damaged_entry_is_simulated_again(tmp_path, damage):
    calls = []
    run_simulations(squares([3], calls), Workers(1), tmp_path)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    with pytest.warns(ReductionWarning, match="damaged"):
        assert results(run_simulations(squares([3], calls), Workers(1), tmp_path)) == [9]
    run_simulations(squares([3], calls), Workers(1), tmp_path)
    assert calls == [3, 3]


def test_a_file_is_no_cache(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ReductionError, match="cannot be written"):
        run_simulations(squares([1], []), Workers(1), tmp_path / "file")


def test_keys_tell_data_apart():
    eye = np.eye(2)
    keys = [None, "None", 1, (1,), [(1,), 2], [1, (2,)], eye, eye.ravel(), sparse.csr_array(eye)]
    keys += [{"a": 1}, {"b": 1}, 1 + 1e-15, 1j]
    assert len({digest(key) for key in keys}) == len(keys)
    assert digest(sparse.coo_array(eye.astype(int))) == digest(sparse.csc_array(eye))
    with pytest.raises(TypeError, match="only data"):
        digest(print)


def test_a_dask_cluster_does_the_work(tmp_path):
    distributed = pytest.importorskip("distributed")

    def run(value):
        distributed.get_worker()
        return {"y": np.array([value**2.0])}

    work = [Simulation("", partial(run, value), value) for value in range(5)]
    with (
        distributed.LocalCluster(
            n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        outcomes = run_simulations(work, Workers(), tmp_path, "threads")
    assert results(outcomes) == [0, 1, 4, 9, 16]
    assert len(list(tmp_path.iterdir())) == 5
