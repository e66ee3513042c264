"""A quick sample of the mutations, and the faults that the long run has found."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import kryduce as kd
from tests.io import fuzzing

SAMPLES = fuzzing.samples()


@pytest.mark.parametrize("name", SAMPLES)
def test_mutations_give_a_result_or_an_input_error(name, tmp_path):
    assert fuzzing.outcome(SAMPLES[name], tmp_path) == "result"
    assert "refusal" in {fuzzing.outcome(SAMPLES[name], tmp_path, seed) for seed in range(150)}


@pytest.mark.parametrize("indptr", [[0, 1, -5], [0, 10**6, 0], [0, 2, 1]])
@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
def test_damaged_sparse_indices(layout, indptr, tmp_path):
    matrix = layout(np.eye(2))
    matrix.indptr[:] = indptr
    sp.save_npz(tmp_path / "m.npz", matrix)
    with pytest.raises(kd.InputError, match="indptr"):
        kd.Chain(matrix)
    with pytest.raises(kd.InputError, match=r"m\.npz.*damaged"):
        kd.read_chain(tmp_path / "m.npz")


@pytest.mark.parametrize("code", [0, 14, 200])
def test_a_wrong_type_code_in_a_mat_file(code, tmp_path):
    path, matrix = tmp_path / "m.mat", np.full((2, 2), 0.5)
    scipy.io.savemat(path, {"Problem": {"name": "coin", "A": matrix, "pole": 1j}})
    assert kd.read_matrix(path).tolist() == matrix.tolist()
    content = bytearray(path.read_bytes())
    content[content.index(matrix.tobytes()) - 8] = code
    path.write_bytes(content)
    with pytest.raises(kd.InputError, match=f"{code} is not a type"):
        kd.read_matrix(path)


def test_a_number_too_long_for_python(tmp_path):
    (tmp_path / "m.tra").write_text(f"{'9' * 5000} 2 2\n0 0 1 1\n")
    with pytest.raises(kd.InputError, match="decision process"):
        kd.read_chain(tmp_path / "m.tra")
