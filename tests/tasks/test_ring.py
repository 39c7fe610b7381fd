import pytest
import torch

from stimtrain import Limits, RateTissue, train
from stimtrain.control.lookahead import Lookahead
from stimtrain.errors import InputError
from stimtrain.tasks.ring import Ring

RING, BY_FUNCTION = Ring(), Ring(goal="function")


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


def globally_inhibited(excitation=0.14, inhibition=0.04):
    """Local excitation under uniform inhibition: an attractor that looks nothing like the paper's."""
    weights = torch.zeros_like(RING.target)
    weights[:80, :80] = excitation * (RING.target[:80, :80] / 0.1) ** 1.5
    weights[80:, :80], weights[:80, 80:] = 0.02, -inhibition
    return weights


def test_the_functional_goal_asks_nothing_of_the_weights():
    weights = globally_inhibited()
    assert RING.assess(weights).metrics["structural_cost"] > 0.5
    assert not RING.is_learned(weights)
    assert BY_FUNCTION.is_learned(weights)
    assert BY_FUNCTION.cost(weights) < 0.03
    assert BY_FUNCTION.cost(RING.naive_network().weights) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("fault", ["fades", "spreads", "slides"])
def test_a_faulty_bump_costs_more_and_is_not_learned(fault):
    weights = globally_inhibited(
        **{"fades": {"excitation": 0.07}, "spreads": {"inhibition": 0}}.get(fault, {})
    )
    if fault == "slides":
        weights[:80, :80] = weights[:80, :80].roll(1, 0)
    assert BY_FUNCTION.cost(weights) > 0.2
    assert not BY_FUNCTION.is_learned(weights)


def test_the_functional_costs_gradient_matches_finite_differences():
    rng = torch.Generator().manual_seed(0)
    noise, direction = torch.randn(2, 100, 100, generator=rng, dtype=torch.float64)
    weights = (globally_inhibited(0.12) + 0.003 * noise).requires_grad_()
    BY_FUNCTION.cost(weights).backward()
    ahead, behind = (BY_FUNCTION.cost(weights.detach() + step * direction) for step in (1e-8, -1e-8))
    assert float((weights.grad * direction).sum()) == pytest.approx(float(ahead - behind) / 2e-8, rel=1e-4)


def test_a_ring_is_not_vouched_for_if_the_estimates_error_could_move_its_bumps():
    assert BY_FUNCTION.tolerates(globally_inhibited(), 1e-5)
    assert not BY_FUNCTION.tolerates(globally_inhibited(), 0.1)


def test_an_unknown_goal_is_refused():
    with pytest.raises(InputError, match="structure or function, got 'bumps'"):
        Ring(goal="bumps")


@pytest.mark.slow
def test_an_anti_hebbian_ring_is_taught_by_its_function_and_reported(tmp_path):
    rule = RING.physics.rule.replace(theta=(0.16, 0.08), eta=(1, -1.1), beta1=3.125, beta2=2.5)
    tissue, planner = RateTissue(RING.naive_network(), rule), Lookahead(40, steps=400)
    limits = Limits(
        allow_runaway=True
    )  # as in the paper's presets: under this rule the ring ignites on the way
    result = train(
        BY_FUNCTION, tissue, rule=rule, controller=planner, cycles=60, limits=limits, folder=tmp_path
    )
    assert result.success
    assert RING.assess(torch.as_tensor(tissue.true_weights())).metrics["held_error"] <= 10
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "An attractor formed" in page
    assert "What is left to learn" not in page


def test_only_a_ring_with_target_weights_is_planned_as_a_structure():
    assert [Ring(goal=goal).criteria()[0].is_structural for goal in ("structure", "function")] == [
        True,
        False,
    ]
