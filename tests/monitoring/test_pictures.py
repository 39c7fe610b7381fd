import numpy as np
import pytest

from stimtrain.monitoring.pictures import evenly, fold, shrink


@pytest.mark.parametrize(("n", "shape"), [(1, (1, 1)), (5, (1, 5)), (9, (3, 3)), (15, (5, 3)), (17, (4, 5))])
def test_outputs_fold_into_the_likeliest_picture(n, shape):
    assert fold(np.arange(n)).shape == shape


def test_folding_keeps_every_value_in_order():
    for n in range(1, 300):
        pixels = fold(np.arange(n)).ravel()
        assert pixels[np.isfinite(pixels)].tolist() == list(range(n))


def test_thinning_keeps_the_ends_and_repeats_nothing():
    for size in range(2, 60):
        kept = evenly(size, 16)
        assert (kept[0], kept[-1], len(set(kept))) == (0, size - 1, min(size, 16))
    assert shrink(np.arange(35).reshape(5, 7), (3, 2)).tolist() == [[0, 6], [14, 20], [28, 34]]
