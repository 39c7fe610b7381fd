import numpy as np
import pytest

from stimtrain import Association, Classification, Ring, Structure
from stimtrain.tasks.contradictions import contradictions


def test_associations_clash_only_on_the_same_input_and_the_same_channel():
    kept = Association([[1, 0], [0, 1]], [[1, 0], [0, 1]])
    assert not contradictions(Association([[1, 0], [1, 1]], [[1, 0], [0, 1]]), kept)
    swapped = {"output_channels": kept.output_channels[::-1]}
    assert not contradictions(Association([[1, 0], [0, 1]], [[0, 1], [1, 0]], **swapped), kept)
    assert contradictions(Association([[1, 0], [0, 1]], [[1, 0], [0, 1]], **swapped), kept)
    assert not contradictions(Ring(), kept)


@pytest.mark.parametrize(("changed", "clashes"), [(3, False), (5, True)])
def test_classifications_clash_on_more_rows_than_their_accuracies_allow(changed, clashes):
    features, labels = np.arange(20.0)[:, None], np.arange(20) % 2
    kept = Classification(features, labels, test_share=0)
    new = Classification(features, labels ^ (np.arange(20) < changed), test_share=0)
    assert bool(contradictions(new, kept)) == clashes


@pytest.mark.parametrize(("factor", "clashes"), [(1.5, False), (1.7, True)])
def test_structures_clash_if_no_weights_lie_near_both(factor, clashes):
    """Each passes within a share sqrt(0.05) of its target, and those ranges meet up to a factor of 1.58."""
    target = np.full((4, 4), 0.04)
    assert bool(contradictions(Structure(factor * target), Structure(target))) == clashes


@pytest.mark.parametrize(("swapped", "clashes"), [(slice(0, 10), True), (slice(45, 75), False)])
def test_a_clash_counts_by_its_share_of_the_class(swapped, clashes):
    """Two rare classes trade all of their 10 rows, or two common ones trade 30 of their 100."""
    features, labels = np.arange(110.0)[:, None], np.repeat([0, 1, 2, 3], [5, 5, 50, 50])
    other = labels.copy()
    other[swapped] = labels[swapped][::-1]
    kept, new = (Classification(features, each, test_share=0) for each in (labels, other))
    assert bool(contradictions(new, kept)) == clashes
