import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from forms import saved, xlsx
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from fuzz_readers import fuzz
from stimtrain.errors import InputError
from stimtrain.files import isolation
from stimtrain.files.source import open_source
from stimtrain.files.wiring.connections import read_connections

MATRIX = np.array([[0, 0.05, -0.02], [0.1, 0, -0.1], [0.025, 0.075, 0]])
QUICK = settings(max_examples=200, deadline=None, derandomize=True)


def read(folder, content, entry=None, rows=None):
    (folder / "matrix.mat").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_connections(open_source(folder / "matrix.mat", entry), rows)


FORMS = {
    "npy": saved(np.save, np.asfortranarray(MATRIX)),
    "npz": saved(np.savez_compressed, weights=MATRIX, note=np.arange(3)),
    "sparse npz": saved(scipy.sparse.save_npz, scipy.sparse.csr_array(MATRIX)),
    "mat": saved(scipy.io.savemat, {"J": MATRIX, "n": 3, "note": "text"}, do_compression=True),
    "mat 4": saved(scipy.io.savemat, {"J": MATRIX}, format="4"),
    "sparse mat": saved(scipy.io.savemat, {"J": scipy.sparse.csc_array(MATRIX)}),
    "savetxt": saved(np.savetxt, MATRIX, header="my target weights, version 2"),
    "xlsx": xlsx([["Target"], [], *([None, *row] for row in MATRIX.tolist())]),
    "columns in another order": b",c,a,B\na,-0.02,0,0.05\nb,-0.1,0.1,0\nc,0,0.025,0.075\n",
    "unrelated labels": b'"","V1","V2","V3"\n"1",0,0.05,-0.02\n"2",0.1,0,-0.1\n"3",0.025,0.075,0\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_matrix(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, FORMS[form]).values, MATRIX)


@QUICK
@given(
    matrix=st.integers(2, 5).flatmap(
        lambda n: arrays(float, (n, n), elements=st.sampled_from([0, 0, 1, 2, 0.125, -0.05, 1e-7]))
    ),
    symmetric=st.booleans(),
    dialect=st.sampled_from([(",", "."), (", ", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
    labels=st.sampled_from(["n{}", "{}"]),
    sides=st.sampled_from(["", "top", "left", "top left", "top left corner", "top left short"]),
    title=st.sampled_from(["", "Weights\n\n"]),
)
def test_labels_and_titles_do_not_change_the_numbers(
    tmp_path_factory, matrix, symmetric, dialect, labels, sides, title
):
    matrix = np.triu(matrix) + np.triu(matrix, 1).T if symmetric else matrix
    (separator, point), names = dialect, [labels.format(k) for k in range(len(matrix))]
    rows = [[f"{x:g}".replace(".", point) for x in row] for row in matrix]
    if "left" in sides:
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    if "top" in sides:
        rows.insert(0, {"top left": [""], "top left corner": ["cell"]}.get(sides, []) + names)
    found = read(tmp_path_factory.getbasetemp(), title + "\n".join(map(separator.join, rows)))
    np.testing.assert_array_equal(found.values, matrix)
    assert found.names == (names if sides else None)


def test_the_corner_may_give_the_orientation(tmp_path):
    text = "From \\ To,a,b\na,0,1\nb,0,0\n"
    assert read(tmp_path, text).values.tolist() == [[0, 0], [1, 0]]
    assert read(tmp_path, text, rows="post").values.tolist() == [[0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,0\n0,0\n1,0,0\n", "row 2: column 3 has no value"),
        ("0,1,0\n0,0,1\n1,0,0\n1,1,1\n", "square matrix, found 4 rows of 3"),
        ("0,x,0\n0,0,1\n1,0,0\n", "row 1: column 2 holds 'x'"),
        ("NaN,0.5,0.1\n0.2,0,1\n1,0,0\n", "row 1: column 1 holds 'NaN'"),
        (",a,b\na,0,\nb,1,0\n", "row 2: column 'b' has no value"),
        (",a,b\na,0,1\nc,1,0\n", "'c', 'b' label only a row or only a column"),
        (",a,a\na,0,1\nA,1,0\n", "two neurons are labelled 'a'"),
        ("0;1,250\n1;0\n", "row 1: column 2 holds '1,250', which could be 1.25 or 1250"),
        ("0;4.000\n1,5;0\n", "row 1: column 2 holds '4.000', which could be 4.0 or 4000"),
        (saved(np.save, np.ones((2, 3))), "found 2 rows of 3"),
        (saved(np.save, np.array([[0, 1], [np.nan, 0]])), "row 2: column 1 holds nan"),
        (saved(np.save, MATRIX * 1j), "not real numbers"),
        (saved(np.savez, a=MATRIX, b=MATRIX), r"more than one matrix of a fitting shape \('a', 'b'\)"),
        (FORMS["npy"][:-8], "damaged or cut short"),
        (FORMS["mat"][:170], "damaged or cut short"),
        (FORMS["sparse mat"][:176] + b"\0" + FORMS["sparse mat"][177:], "damaged or cut short"),
        (b"MATLAB 7.3 MAT-file", "damaged or cut short"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_broken_matrix_is_named_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"matrix.mat.*{message}"):
        read(tmp_path, content)


def test_a_file_on_which_hdf5_loops_for_ever_is_refused(tmp_path, monkeypatch):
    with h5py.File(stream := io.BytesIO(), "w") as file:
        file.create_dataset("J", data=MATRIX).attrs["MATLAB_class"] = "double"
    content = bytearray(stream.getvalue())
    np.testing.assert_array_equal(read(tmp_path, bytes(content)).values, MATRIX.T)
    content[content.index(b"GCOL") + 24] = 200  # the length of the heap's first text
    monkeypatch.setattr(isolation, "PATIENCE", 0.5)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, bytes(content))


def test_an_entry_chooses_among_matrices(tmp_path):
    content = saved(scipy.io.savemat, {"a": -MATRIX, "b": MATRIX})
    np.testing.assert_array_equal(read(tmp_path, content, "b").values, MATRIX)
    with pytest.raises(InputError, match="no entry 'c', only 'a', 'b'"):
        read(tmp_path, content, "c")


@pytest.mark.parametrize("save", [np.save, np.savez, lambda stream, array: pickle.dump(array, stream)])
def test_nothing_is_unpickled(tmp_path, save):
    class LeavesATrace:
        def __reduce__(self):
            return Path.touch, (tmp_path / "trace",)

    with pytest.raises(InputError, match=r"allow_pickle|neither text"):
        read(tmp_path, saved(save, np.full((2, 2), LeavesATrace())))
    assert not (tmp_path / "trace").exists()


def test_a_declared_size_is_refused_before_it_is_allocated(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    vast = scipy.sparse.coo_array(([1.0], ([0], [1])), shape=(10**5, 10**5))
    for content in (
        saved(np.lib.format.write_array_header_1_0, header),
        saved(scipy.sparse.save_npz, vast),
        saved(scipy.io.savemat, {"J": vast.tocsc()}),
    ):
        with pytest.raises(InputError, match="cells or more, and the limit is 17,000,000"):
            read(tmp_path, content)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the worker's memory")
def test_a_cell_array_that_declares_a_vast_size_is_not_allocated(tmp_path):
    content = saved(scipy.io.savemat, {"J": np.array([[1.0, "a"]], object)})
    vast = content.replace(np.int32([1, 2]).tobytes(), np.int32([1, 2**27]).tobytes(), 1)
    with pytest.raises(InputError, match="declares far more values"):
        read(tmp_path, vast)


def test_a_small_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    for module in ("source", "arrays"):
        monkeypatch.setattr(f"stimtrain.files.{module}.MAX_BYTES", 50_000)
    zeros, book = np.zeros((200, 200)), io.BytesIO(FORMS["xlsx"])
    with zipfile.ZipFile(book, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", " " * 100_000)
    packed_mat = saved(scipy.io.savemat, {"J": zeros}, do_compression=True)
    for content in (saved(np.savez_compressed, zeros), packed_mat, book.getvalue()):
        with pytest.raises(InputError, match="bytes when unpacked"):
            read(tmp_path, content)
    with pytest.raises(InputError, match="bytes or more"):
        read(tmp_path, saved(np.save, zeros))


@pytest.mark.filterwarnings("ignore")
def test_damage_gives_a_valid_result_or_a_message(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "PATIENCE", 5)
    outcomes = fuzz(seed=0, n_files=300, folder=tmp_path)
    assert not outcomes["fault"], next(tmp_path.glob("*.log")).read_text()
    assert min(outcomes["result"], outcomes["refusal"]) > 150


def test_readers_do_not_import_torch():
    code = "import sys, stimtrain.files.pairs, stimtrain.files.wiring; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
