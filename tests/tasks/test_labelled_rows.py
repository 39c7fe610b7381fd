import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

from stimtrain.errors import InputError
from stimtrain.tasks.classification import Classification
from stimtrain.tasks.examples import as_features, by_title, refuse_leaks

RNG = np.random.default_rng(100)
LABELS = np.repeat([0, 1, 2], 20)
NOISE = pd.DataFrame(RNG.normal(size=(60, 2)), columns=["length", "width"])

LEAKS = {
    "serial": np.arange(60),
    "serial with a gap": np.delete(np.arange(61), 7),
    "serial with a repeat": np.r_[0, np.arange(59)],
    "serial with some second visits": np.sort(np.r_[0:54, 0:54:9]),
    "subjects, numbered class by class": np.arange(60) // 5,
    "shuffled": RNG.permutation(60),
    "in steps": 1000 + 10 * RNG.permutation(60),
    "in blocks": 1000 * LABELS + np.arange(60) % 20,
    "sparse": np.sort(RNG.choice(10**7, 60, replace=False)),
    "subjects": np.repeat(RNG.permutation(30), 2),
    "the label": LABELS,
    "the label, recoded": np.array([0.5, -1, 7])[LABELS],
}


@pytest.mark.parametrize("leak", LEAKS)
def test_a_leak_is_refused_under_any_title_and_order_until_it_is_kept(leak):
    order = np.random.default_rng(101).permutation(60)
    frame, labels = NOISE.assign(mass=LEAKS[leak]).iloc[order], LABELS[order]
    with pytest.raises(InputError, match=r"column 'mass' .*task\.keep"):
        Classification(frame, labels)
    with pytest.raises(InputError, match="column '2'"):
        Classification(frame.to_numpy(), labels, test_features=frame.to_numpy(), test_labels=labels)
    for keys in ({"keep": "mass"}, {"keep": True}, {"test_share": 0}):
        assert Classification(frame, labels, **keys).titles == ["length", "width", "mass"]


def test_the_label_as_columns_of_0_and_1_is_refused_but_the_mark_of_one_class_stays():
    with pytest.raises(InputError, match="'a', 'b' and the labels determine each other"):
        Classification(NOISE.assign(a=LABELS == 0, b=LABELS == 1), LABELS)
    assert Classification(NOISE.assign(feathers=LABELS == 0), LABELS).features.shape == (42, 3)


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits"])
def test_real_features_stay(name):
    features, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    assert Classification(features, labels).features.shape[1] == features.shape[1]
    tenths = np.round(10 * features[labels < 2])
    assert Classification(tenths, labels[labels < 2]).features.shape[1] == features.shape[1]


def test_measurements_in_whole_numbers_are_rarely_taken_for_ids():
    rng, refused = np.random.default_rng(102), 0
    for _ in range(300):
        labels, spread = np.arange(rng.integers(10, 200)) % 2, 10 ** rng.uniform(0, 5)
        features = np.c_[np.round(spread * rng.normal(2 * labels)), rng.normal(size=len(labels))]
        try:
            Classification(features, labels)
        except InputError:
            refused += 1
    assert refused <= 3


def test_a_long_column_of_measurements_that_seldom_repeat_is_no_id():
    rng = np.random.default_rng(103)
    features = np.c_[rng.integers(300_000, size=20_000), rng.normal(size=20_000)]
    refuse_leaks(features, rng.integers(2, size=20_000), ["price", "length"], keep=None)


def test_a_frames_row_names_and_its_column_of_labels_are_left_out():
    frame = NOISE.assign(id=np.arange(60), kind=np.array(["a", "b", "c"])[LABELS])
    assert Classification(frame, frame["kind"]).titles == ["length", "width"]
    assert Classification(frame, frame["kind"], keep="ID").titles == ["length", "width", "id"]


@pytest.mark.parametrize("seed", range(100, 105))
def test_equal_rows_stay_on_one_side(seed):
    rng = np.random.default_rng(seed)
    features, labels = rng.normal(size=(12, 3))[rng.integers(12, size=200)], rng.integers(2, size=200)
    split = Classification(features, labels, split_seed=seed)
    assert not {*map(tuple, split.features)} & {*map(tuple, split.test_features)}
    assert len(split.labels) + len(split.test_labels) == 200 and set(split.test_labels.tolist()) == {0, 1}


def test_a_class_of_one_repeated_row_cannot_be_split():
    with pytest.raises(InputError, match=r"too few different ones.*test_share=0"):
        Classification(np.tile(np.eye(2), (20, 1)), [0, 1] * 20)


def test_titles_that_are_numbers_are_matched():
    frame = NOISE.set_axis([400, 500], axis=1)
    titles = Classification(frame, LABELS).titles
    np.testing.assert_array_equal(by_title(frame[[500, 400]], titles), frame)
    np.testing.assert_array_equal(by_title(pd.DataFrame(frame.to_numpy()), titles), frame)
    with pytest.raises(InputError, match="no column '400'"):
        by_title(NOISE, titles)


def test_masked_values_are_missing():
    with pytest.raises(InputError, match="missing or infinite value in row 1, column 0"):
        as_features(np.ma.masked_equal([[1, 2], [-999, 3]], -999))
    with pytest.raises(InputError, match="row 2 of the labels has no value"):
        Classification(NOISE[:3], np.ma.masked_equal([0, 1, -999], -999))


def test_padding_and_accents_make_no_class_and_case_gets_a_warning(caplog):
    labels = ["a", "a ", "é", "e\N{COMBINING ACUTE ACCENT}", "A"]
    assert Classification(NOISE[:5], labels, test_share=0).classes == ["A", "a", "é"]
    assert "'A' and 'a' are two classes" in caplog.text
