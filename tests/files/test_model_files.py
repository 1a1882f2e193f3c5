import gzip
import sys

import numpy as np
import pytest
from scipy import io, sparse

import pmor_control as pmor

A = np.array([[-2, 1, 0], [0, -3, 4]])


def dense(matrices):
    assert all(matrix.dtype == float for matrix in matrices.values())
    return {k: (m.toarray() if sparse.issparse(m) else m).tolist() for k, m in matrices.items()}


def test_structs_and_cells_are_flattened(tmp_path):
    cell = np.empty(2, object)
    cell[:] = [sparse.csc_array(A.astype(np.int16)), {"gain": np.uint8(200)}]
    runs = np.array([(A,), (2 * A,)], dtype=[("A", object)])
    io.savemat(tmp_path / "m.mat", {"sys": {"A": cell, "note": "text"}, "runs": runs})
    matrices = pmor.read_matrices(tmp_path / "m.mat")
    assert sparse.issparse(matrices["sys.A[0]"])
    assert dense(matrices) == {
        "sys.A[0]": A.tolist(),
        "sys.A[1].gain": [[200]],
        "runs[0].A": A.tolist(),
        "runs[1].A": (2 * A).tolist(),
    }


def test_version_7_3(tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    path, stored = tmp_path / "m.mat", sparse.csc_array(A)

    def mark(node, kind, **attributes):
        node.attrs.update({"MATLAB_class": np.bytes_(kind), **attributes})
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        plain = mark(file.create_dataset("#refs#/a", data=A.T.astype(np.int8)), "int8")
        packed = mark(file.create_group("#refs#/b"), "double", MATLAB_sparse=np.uint64(2))
        packed.update(data=stored.data, ir=stored.indices.astype("u8"), jc=stored.indptr)
        struct = mark(file.create_group("sys"), "struct")
        references = np.array([[plain.ref], [packed.ref]], dtype=h5py.ref_dtype)
        mark(struct.create_dataset("A", data=references), "cell")
        mark(struct.create_dataset("D", data=np.array([0, 0], "u8")), "double", MATLAB_empty=1)
        mark(struct.create_dataset("note", data=np.array([[104]], "u2")), "char")
        mark(file.create_dataset("G", data=np.ones((1, 6), "u4")), "ss", MATLAB_object_decode=3)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.warns(pmor.ReductionWarning, match=r"dssdata\(G\)"):
        matrices = pmor.read_matrices(path)
    assert dense(matrices) == {"sys.A[0]": A.tolist(), "sys.A[1]": A.tolist(), "sys.D": []}
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(pmor.ReductionError, match="pip install h5py"):
        pmor.read_matrices(path)


def test_matrix_market(tmp_path):
    io.mmwrite(tmp_path / "B.mtx", A)
    assert dense(pmor.read_matrices(tmp_path / "B.mtx")) == {"B": A.tolist()}
    text = "%%MatrixMarket matrix coordinate real symmetric\r\n% dé\r\n2 2 1\r\n2 1 1.5D+02"
    for name, data in {
        "K.mtx": text.encode("utf-16"),
        "K.mtx.gz": gzip.compress(text.encode()),
        "K": text.encode("utf-8-sig"),
    }.items():
        (tmp_path / name).write_bytes(data)
        assert dense(pmor.read_matrices(tmp_path / name)) == {"K": [[0, 150], [150, 0]]}
    (tmp_path / "K").write_bytes(text.replace("1.5", "1,5").encode())
    with pytest.raises(pmor.ReductionError, match="line 4"):
        pmor.read_matrices(tmp_path / "K")


def test_numpy_archives(tmp_path):
    np.savez(tmp_path / "m.npz", A=A, note="text", H=1j * A)
    matrices = pmor.read_matrices(tmp_path / "m.npz")
    assert matrices.pop("H").tolist() == (1j * A).tolist()
    assert dense(matrices) == {"A": A.tolist()}
    sparse.save_npz(tmp_path / "E.npz", sparse.coo_array(A))
    assert dense(pmor.read_matrices(tmp_path / "E.npz")) == {"E": A.tolist()}
    np.savez(tmp_path / "m.npz", A=np.array([{}]))
    with pytest.raises(pmor.ReductionError, match="pickled"):
        pmor.read_matrices(tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("name", "write"),
    [("m.mat", io.savemat), ("m.npz", lambda path, content: np.savez(path, **content))],
)
def test_damaged_and_foreign_files(tmp_path, name, write):
    path = tmp_path / name
    write(path, {"A": np.ones((20, 20))})
    for content in [path.read_bytes()[:900], b"<html>Not found</html>"]:
        path.write_bytes(content)
        with pytest.raises(pmor.ReductionError, match="damaged"):
            pmor.read_matrices(path)
    write(path, {"note": "text"})
    with pytest.raises(pmor.ReductionError, match="no numeric matrix"):
        pmor.read_matrices(path)


@pytest.mark.parametrize(
    ("name", "key", "states"),
    [
        ("T2DAL_BCI", "sys.A[3]", 4257),
        ("anemometer_1p", "sys.A[1]", 29008),
        ("rail_1357", "E", 1357),
        ("wind_farm_20wtg_ABCD", "A", 344),
        ("slicot/LF10", "K", 18),
        ("slicot/mna1", "A", 578),
    ],
)
def test_published_models(data_folder, name, key, states):
    matrices = pmor.read_matrices(data_folder / f"{name}.mat")
    assert matrices[key].shape == (states, states)
    assert all(matrix.dtype == float for matrix in matrices.values())


@pytest.mark.parametrize("name", ["building", "CDplayer", "heat-cont", "pde"])
def test_models_give_their_published_response(data_folder, name):
    m = dense(pmor.read_matrices(data_folder / "slicot" / f"{name}.mat"))
    response = m["C"] @ np.linalg.solve(1j * m["w"][0][0] * np.eye(len(m["A"])) - m["A"], m["B"])
    np.testing.assert_allclose(np.abs(response).ravel("F"), m["mag"][0], rtol=1e-6)


def test_an_ss_object_gets_instructions(data_folder):
    with pytest.raises(pmor.ReductionError, match=r"ss object.*dssdata\(linsys\); save"):
        pmor.read_matrices(data_folder / "Lin_WFModel_20WTG.mat")
