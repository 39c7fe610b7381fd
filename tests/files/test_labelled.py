import numpy as np
import pytest

from stimtrain import InputError
from stimtrain.files.labelled import classification_from_file

PLAIN = "length,mass,kind\n1.5,200,wren\n2,300,wren\n7,4000,crow\n8,5000,crow\n"
FEATURES = [[1.5, 200], [2, 300], [7, 4000], [8, 5000]]


@pytest.fixture
def read(tmp_path):
    def read(text, label="kind", test=None, **options):
        (tmp_path / "a.csv").write_text(text)
        if test:
            options["test_file"] = tmp_path / "b.csv"
            options["test_file"].write_text(test)
        return classification_from_file(tmp_path / "a.csv", label, **{"test_share": 0} | options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "Birds, spring\n\nKind;Length;Mass\nwren;1,5;200\nwren;2;300\n\ncrow;7;4000\ncrow;8;5000\n",
        ",length,mass,kind\n0,1.5,200,wren\n1,2,300,wren\n2,7,4000,crow\n3,8,5000,crow\n",  # pandas
        'length mass kind\n"1" 1.5 200 wren\n"2" 2 300 wren\n"3" 7 4000 crow\n"4" 8 5000 crow\n',  # R
        "Id,400,410,kind\n1,1.5,200,wren\n2,2,300,wren\n3,7,4000,crow\n4,8,5000,crow\n",
    ],
)
def test_tables_as_programs_write_them(read, text):
    task = read(text)
    np.testing.assert_equal(task.features, FEATURES)
    assert task.classes == ["crow", "wren"] and task.labels.tolist() == [1, 1, 0, 0]


def test_numbers_as_labels_sort_as_numbers(read):
    assert read("x,kind\n1,10\n2,2\n3,2.0\n").classes == [2, 10]
    assert read("x,kind\n1,01\n2,1\n").classes == ["01", "1"]
    assert read("x,kind\n1,01\n2,1\n3,1.0\n").classes == ["01", "1"]
    assert read("x,kind\n1,1.1\n2,1.10\n").classes == ["1.1", "1.10"]


def test_labels_that_differ_only_in_case_get_a_warning(read, caplog):
    assert read(PLAIN.replace("300,wren", "300,Wren")).classes == ["Wren", "crow", "wren"]
    assert "'Wren' and 'wren' are two classes" in caplog.text


def trees(title, column):
    """A table of noise, sorted by its labels, with one more column in front."""
    noise = np.random.default_rng(100).normal(5, 1, (36, 2)).round(2)
    rows = zip(column, *noise.T, np.repeat(["alder", "birch", "cedar"], 12), strict=True)
    return f"{title},length,width,kind\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("title", "column", "cause"),
    [
        ("kind code", np.repeat([1, 2, 3], 12), "determine each other"),
        ("SN", np.delete(np.arange(1, 38), 20), "an id"),
        ("plant_id", np.random.default_rng(100).permutation(36), "an id"),
    ],
)
def test_a_column_that_gives_the_labels_away_must_be_ignored_or_kept(read, title, column, cause):
    with pytest.raises(InputError, match=f"'{title}'.*{cause}.*task.ignore.*task.keep"):
        read(trees(title, column), test_share=0.3)
    assert read(trees(title, column), test_share=0.3, ignore=title).titles == ["length", "width"]
    assert read(trees(title, column), test_share=0.3, keep=[title]).titles == [title, "length", "width"]


@pytest.mark.parametrize("title", ["...1", "Unnamed: 0.1", "ID"])
def test_the_rows_names_are_left_out_unless_they_are_kept(read, title):
    assert read(trees(title, range(36)), test_share=0.3).titles == ["length", "width"]
    assert read(trees(title, range(36)), test_share=0.3, keep=title).features.shape == (24, 3)


def test_a_held_out_table_keeps_its_order_and_is_matched_by_title(read):
    task = read(PLAIN, test="kind,mass,length\nwren,1,2\ncrow,3,4\nwren,5,6\n")
    np.testing.assert_equal(task.test_features, [[2, 1], [4, 3], [6, 5]])
    assert task.test_labels.tolist() == [1, 0, 1] and len(task.labels) == 4


def test_columns_and_classes_can_be_left_out(read):
    task = read(PLAIN.replace("200", "heavy") + "5,,jay\n", ignore=["mass"], classes=["jay", "wren"])
    assert task.features.tolist() == [[1.5], [2], [5]] and task.classes == ["jay", "wren"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (PLAIN.replace("300", ""), {}, "row 3: column 'mass' has no value. Fill in"),
        (PLAIN.replace("300", "NA"), {}, "row 3: column 'mass' holds 'NA'.*missing"),
        (PLAIN.replace("300,wren", "300,"), {}, "row 3: column 'kind' has no value"),
        (PLAIN.replace("300", "light"), {}, "row 3: column 'mass' holds 'light'.*task.ignore"),
        (PLAIN.replace("300", "3,0,0"), {}, "row 3: has more cells"),
        (PLAIN.replace("mass", "length"), {}, "two columns"),
        (PLAIN, {"label": "species"}, "no column 'species'.*'length', 'mass', 'kind'"),
        (PLAIN, {"label": None}, "needs task.label"),
        (PLAIN, {"label": "wren"}, "no column 'wren'"),
        (PLAIN.partition("\n")[2], {}, "add a row of titles"),
        ("3.67,2.09,1\n4.95,2.1,1\n4.88,2.2,2\n", {"label": 1}, "add a row of titles"),
        ("3.67,2.09,a\n4.95,2.1,a\n4.88,2.2,b\n", {"label": "a"}, "add a row of titles"),
        ("% Trees\n@RELATION trees\n@ATTRIBUTE x REAL\n@DATA\n1,a\n", {}, "is ARFF, which is not read"),
        (PLAIN, {"test": "length,kind\n1,wren\n"}, "b.csv, row 1: has no column 'mass'"),
        (PLAIN, {"classes": ["jay"]}, "task.classes names 'jay'"),
        (PLAIN, {"dataset": "iris"}, "either"),
    ],
)
def test_a_bad_table_names_its_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_scikit_learns_data_sets():
    task = classification_from_file(dataset="iris", classes=["setosa", 2])
    assert task.classes == [0, 2] and task.names == ["setosa", "virginica"]
    assert (len(task.labels), len(task.test_labels)) == (70, 30)
    with pytest.raises(InputError, match="iris, wine"):
        classification_from_file(dataset="mnist")
