import dataclasses
import io
import json
import os
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from linear_plants import rod, small_synthetic

import pmor_control as pmor
from pmor_control.records import RECORD_TYPES

FORMAT_1 = Path(__file__).parent / "fixtures" / "format_1"
SAVED = json.loads((FORMAT_1 / "values.json").read_text())


def values(family):
    """Numbers that pin a member down, whatever its state coordinates."""
    member = family[1.3]
    if isinstance(member, pmor.ReducedStateSpace):
        return np.append(np.ravel(member([0.5j, 3j])).view(float), family.moment(1.3))
    state = np.linspace(0.7, 0.6, family.order)
    return np.append(member.output(0, state, [0]), member.dynamics(0, state, [0.3]))


@pytest.mark.parametrize("name", SAVED)
def test_files_of_format_1_still_open(name):
    np.testing.assert_allclose(values(pmor.load(FORMAT_1 / name)), SAVED[name], 1e-7, 1e-10)


def test_no_record_of_a_released_format_has_lost_a_field():
    for tag, saved in json.loads((FORMAT_1 / "records.json").read_text()).items():
        fields = {f.name.lstrip("_"): f for f in dataclasses.fields(RECORD_TYPES[tag])}
        assert set(saved) <= set(fields)
        assert all(fields[key].default is not dataclasses.MISSING for key in {*fields} - {*saved})


@pytest.fixture
def saved(tmp_path):
    path = tmp_path / "family.npz"
    pmor.SeriesExpansionReducer(small_synthetic, (1, 2), frequencies=[5]).reduce().save(path)
    return path


def test_the_size_does_not_grow_with_the_plant(tmp_path):
    sizes = []
    for n in (600, 30_000):
        pmor.reduce(rod(n, lambda p: -p), (0, 30)).save(tmp_path / "rod.npz")
        sizes.append((tmp_path / "rod.npz").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0] < 20_000


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()
    rough = pmor.BasisFunctionReducer(
        small_synthetic, (1, 2), frequencies=[5], basis=[np.sqrt, lambda p: abs(p - 1.4)]
    ).reduce()
    with pytest.raises(pmor.ReductionError, match="callable"):
        rough.save(saved)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        pmor.load(saved).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def rewrite(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    manifest = json.loads(arrays["manifest"].tobytes())
    change(manifest, arrays)
    np.savez(path, **arrays | {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)})


def claim_petabytes(path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**8, 10**8)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.npy", header.getvalue())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-200]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: np.savez(path, A=np.eye(2)), "not a family"),
        (partial(rewrite, change=lambda m, a: m.update(version=99)), "upgrade"),
        (partial(rewrite, change=lambda m, a: a.pop("array_4")), "damaged"),
        (partial(rewrite, change=lambda m, a: a.update(array_0=np.array([print]))), "numbers"),
        (claim_petabytes, "claims a size"),
    ],
)
def test_bad_files_are_refused(saved, damage, message):
    damage(saved)
    with pytest.raises(pmor.ReductionError, match=message):
        pmor.load(saved)
