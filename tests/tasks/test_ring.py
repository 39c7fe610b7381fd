import pytest
import torch

from stimtrain.errors import InputError
from stimtrain.tasks.ring import Ring

RING = Ring()


@pytest.mark.parametrize(
    ("synapse", "weight"),
    [((0, 5), 0.0739875), ((80, 40), 0.1), ((0, 82), -0.0806536), ((80, 88), -0.0616458)],
)
def test_reference_weights(synapse, weight):
    assert float(RING.target[synapse]) == pytest.approx(weight, abs=1e-7)


def test_reference_singular_value():
    assert float(torch.linalg.matrix_norm(RING.target, 2)) == pytest.approx(2.52104, abs=1e-5)


def test_the_target_is_learned_with_the_reference_errors():
    assessment = RING.assess(RING.target)
    assert assessment.learned
    assert assessment.metrics["structural_cost"] == 0
    assert assessment.metrics["cued_error"] == pytest.approx(1.12, abs=0.005)
    assert assessment.metrics["held_error"] == pytest.approx(2.18, abs=0.005)
    assert assessment.metrics["held_peak"] == pytest.approx(0.306, abs=0.0005)


def test_a_cue_wraps_round_the_excitatory_ring():
    assert RING.inputs.shape == (80, 100)
    assert RING.inputs[0, [77, 78, 79, 0, 1, 2, 3]].tolist() == [
        0.004,
        0.012,
        0.028,
        0.06,
        0.028,
        0.012,
        0.004,
    ]
    assert RING.inputs.count_nonzero(1).tolist() == [7] * 80
    assert not RING.inputs[:, 80:].any()


def test_a_low_cost_is_not_enough_if_the_bump_slides():
    skewed = RING.target.clone()
    skewed[:80, :80] = skewed[:80, :80].roll(1, 0)
    assessment = RING.assess(skewed)
    assert assessment.metrics["structural_cost"] < 0.02
    assert assessment.metrics["held_error"] > 10
    assert not assessment.learned


def test_a_naive_network_holds_no_bump():
    assessment = RING.assess(RING.naive_network().weights)
    assert assessment.metrics["held_peak"] < 0.01
    assert not assessment.learned


def test_descending_the_objective_leads_towards_the_target():
    ring = Ring(20)
    weights = ring.naive_network().weights.requires_grad_()
    objective = ring.objective()
    objective(weights).backward()
    assert (weights.grad * (weights - ring.target)).sum() > 0
    assert objective(ring.target) < objective(weights)


def test_too_few_neurons_are_refused():
    with pytest.raises(InputError, match="n_neurons=5"):
        Ring(5)
