import csv
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain.errors import InputError
from stimtrain.files.pairs import read_pairs

CLEAN = "name,in0,in1,out0,out1\nléft,1,0.25,1,0\nright one,0.5,1,0,1\n"
QUICK = settings(max_examples=150, deadline=None, derandomize=True)

SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.25", '"0,25"'),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("right one", '"right one"').replace(",", "   "),
    "padding": CLEAN.replace(",", " ,\t"),
    "capitals": CLEAN.replace("name,in0,in1,out0", "Name,IN0,In1,OUT0"),
    "titles": "Inputs, outputs; and more\nversion,2\n\n,inputs,,outputs,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", ",\n,,,,\n  \n"),
    "decomposed accent": CLEAN.replace("é", "e\N{COMBINING ACUTE ACCENT}"),
    "spelling of numbers": CLEAN.replace("1,0.25,1,0", "1e0,25%,TRUE,0.0"),
    "column order": "out1,out0,in1,in0,name,note\n0,1,.25,1,léft,x\n1,0,1,.5,right one,\n",
    "numpy header": "# " + CLEAN,
}


def read(tmp_path, content):
    path = tmp_path / "pairs.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_pairs(path)


def assert_clean(pairs):
    assert pairs.names == ["léft", "right one"]
    assert pairs.inputs.tolist() == [[1, 0.25], [0.5, 1]]
    assert pairs.outputs.tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_clean_result(tmp_path, form):
    assert_clean(read(tmp_path, SAVED[form]))


@pytest.mark.parametrize("name", ["Größe", "µs", "é", "5 °C ± 1", "„Ärger“", "É", "…"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le"])
def test_a_name_survives_its_encoding(tmp_path, encoding, name):
    assert read(tmp_path, f"name,in0,out0\n{name},1,1\n".encode(encoding)).names == [name]


@pytest.mark.parametrize("name", ["\N{GREEK SMALL LETTER ALPHA}", "é", "°"])
def test_a_single_letter_of_utf_8_among_numbers_is_no_code_page(tmp_path, name):
    text = "name,in0,out0\n" + "".join(f"p,0.{k},1\n" for k in range(1, 6)) + f"{name}1,1,0\n"
    assert read(tmp_path, text.encode()).names[-1] == f"{name}1"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("0.25", "\uff10\uff0e\uff12\uff15"),
        CLEAN.replace("right", "\x1b[32mright\x1b[0m"),
        f"```csv\n{CLEAN}```\n",
    ],
)
def test_what_typing_and_pasting_leave_behind(tmp_path, text):
    assert_clean(read(tmp_path, text))


def test_totals_are_left_out_but_a_pair_may_be_called_all(tmp_path, caplog):
    assert_clean(read(tmp_path, CLEAN + "Total,1.5,1.25,1,1\nMade in May\n"))
    assert "ignored rows 4, 5" in caplog.text
    assert read(tmp_path, CLEAN + "all,1,1,1,1\n").names[-1] == "all"


def test_a_workbook_with_notes_and_then_with_two_tables(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "pairs.xlsx"
    book.active["A1"] = "Notes"
    sheet = book.create_sheet("day 1")
    for row in [["Title"], [], [None, "name", "in0", "in1", "out0", "out1"]]:
        sheet.append(row)
    sheet.append([None, "léft", 1, 0.25, True, 0])
    sheet.append([None, " right one", "0,5", 1, 0, 1])
    book.save(path)
    assert_clean(read_pairs(path))
    book.copy_worksheet(sheet)["C4"] = 0.75
    book.save(path)
    with pytest.raises(InputError, match=r"more than one sheet.*'day 1'"):
        read_pairs(path)
    assert_clean(read_pairs(path, "day 1"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,0\n", "row 1: expected a header"),
        ("in0,out0\n", "row 1: no rows"),
        ("in0,in0,out0\n1,0,1\n", "row 1: two columns are called 'in0'"),
        ("in0,out0\n\n2,1\n", "row 3: column 'in0' holds 2, but"),
        ("in0,out0\n1,0.5\n", "row 2: column 'out0' holds 0.5, but"),
        ("in0,out0\nnan,1\n1,1\n", "row 2: column 'in0' holds 'nan'"),
        ("in0,in1,out0\n1,,1\n", "row 2: column 'in1' has no value"),
        ("in0,out0\n1,0\n0,5,1\n", "row 3: has more cells"),
        ('name,in0,out0\na,1,1\n"b,0,0\nc,0,0\n', "row 3: a quotation mark is never closed"),
        ("name,in0,out0\na,1,1\nb,1.0,0\n", "row 3: 'b' has the same input as 'a' in row 2"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\1\0\0\0\1\x08\2", "neither text"),
        ("in0,out0\n" + "1,1\n" * 1001, "limit is 1,000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_broken_file_is_named_with_its_row_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"pairs.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize("title", ["index", "Info", "included", "outlier", "Unnamed: 0"])
def test_bookkeeping_is_neither_input_nor_output(tmp_path, caplog, title):
    pairs = read(tmp_path, f"{title},in0,inhibitor,out0\n0,1,0,1\n1,0,1,0\n")
    assert (pairs.inputs.tolist(), pairs.outputs.tolist()) == ([[1, 0], [0, 1]], [[1], [0]])
    assert f"from 'in0', 'inhibitor', outputs from 'out0'; ignored column '{title}'" in caplog.text


def test_a_title_does_not_make_a_tab_separated_file_split_at_spaces(tmp_path):
    assert read(tmp_path, "My pairs\nname\tin0\tout0\nturn left\t1\t1\n").names == ["turn left"]


@QUICK
@given(
    data=st.data(),
    shape=st.tuples(st.integers(1, 5), st.integers(1, 4), st.integers(1, 4)),
    dialect=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "My pairs\n", "Session 3, day 2; final\n\n"]),
    named=st.booleans(),
)
def test_what_is_written_is_read(tmp_path_factory, data, shape, dialect, encoding, title, named):
    (n, n_in, n_out), (separator, point) = shape, dialect
    levels = st.tuples(*[st.integers(0, 1000).map(lambda k: k / 1000)] * n_in)
    inputs = data.draw(st.lists(levels, min_size=n, max_size=n, unique=True))
    outputs = data.draw(st.lists(st.tuples(*[st.integers(0, 1)] * n_out), min_size=n, max_size=n))
    names = data.draw(st.lists(st.from_regex(r'[a-cé猫=]([ ,;"]?[a-c1])*', fullmatch=True), min_size=n))[:n]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(["name"] * named + [f"in{k}" for k in range(n_in)] + [f"out{k}" for k in range(n_out)])
    for name, pattern, picture in zip(names, inputs, outputs, strict=True):
        writer.writerow([name] * named + [f"{x:g}".replace(".", point) for x in pattern + picture])
    pairs = read(tmp_path_factory.getbasetemp(), (title + text.getvalue()).encode(encoding))
    np.testing.assert_array_equal(pairs.inputs, inputs)
    np.testing.assert_array_equal(pairs.outputs, outputs)
    assert pairs.names == (names if named else [f"pair {k + 1}" for k in range(n)])
