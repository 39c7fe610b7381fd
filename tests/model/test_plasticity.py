import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain.model.plasticity import PlasticityRule, clip_signs
from stimtrain.model.rules import BCMRule, HebbianRule, OjaRule


class Product(PlasticityRule):
    def forward(self, weights, post, pre, signs):
        return post * pre - 0.1


RULES = [HebbianRule(), BCMRule(), OjaRule(), Product()]


def state(n=6, seed=0):
    rng = np.random.default_rng(seed)
    signs, mask = rng.choice([1.0, -1.0], n), rng.integers(0, 2, (n, n)).astype(float)
    weights = rng.uniform(0.05, 0.4, (n, n)) * mask * signs
    return tuple(map(torch.tensor, (weights, rng.uniform(0, 0.4, n), signs, mask)))


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.sampled_from(RULES), st.integers(1, 8), st.integers(0, 2**32), st.floats(0, 1))
def test_dale_s_law_and_the_mask_hold_under_any_activity(rule, n, seed, mismatch):
    (weights, _, signs, mask), rng = state(n, seed), np.random.default_rng(seed)
    rule = rule.mismatched(mismatch, n, rng)
    for rates in torch.tensor(rng.random((15, n)) * rng.integers(0, 2, n)):
        weights = rule.step(weights, rates, signs, mask)
        assert (weights * signs >= 0).all()
        assert not weights[mask == 0].any()


@pytest.mark.parametrize("rule", RULES)
def test_a_step_s_gradient_matches_finite_differences(rule):
    weights, rates, signs, mask = state(4)
    weights = weights + 0.1 * signs * (1 - mask)  # away from the kink at 0
    leaves = weights.requires_grad_(), rates.requires_grad_()
    assert torch.autograd.gradcheck(lambda *leaves: rule.step(*leaves, signs, mask), leaves)


@pytest.mark.parametrize("rule", RULES)
def test_a_batch_of_rates_steps_like_each_alone(rule):
    weights, rates, signs, mask = state()
    batch = torch.stack([rates, rates.flip(0)])
    alone = torch.stack([rule.step(weights, row, signs, mask) for row in batch])
    torch.testing.assert_close(rule.step(weights, batch, signs, mask), alone)


def test_weights_of_the_wrong_sign_become_zero():
    clipped = clip_signs(torch.tensor([[1.0, 2.0], [-3.0, -4.0]]), torch.tensor([1.0, -1.0]))
    assert clipped.tolist() == [[1, 0], [0, -4]]


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("leak", [0.0, 0.25])
def test_the_leak_passes_only_the_gradient_that_would_regrow_a_synapse(sign, leak):
    weights = (sign * torch.tensor([1.0, 1.0, -1.0, -1.0])).requires_grad_()
    clip_signs(weights, torch.tensor(sign), leak).backward(sign * torch.tensor([2.0, -2.0, 2.0, -2.0]))
    assert (sign * weights.grad).tolist() == [2, -2, 0, -2 * leak]


def test_mismatch_is_per_synapse_for_eta_and_the_thresholds_and_shared_for_the_betas():
    rule = HebbianRule()
    off = rule.mismatched(0.3, 60, np.random.default_rng(0))
    factors = {name: getattr(off, name) / value for name, value in rule.named_buffers()}
    per_synapse = np.array([factors[name][0].flatten().numpy() for name in ("eta", "theta", "theta0")])
    assert per_synapse.shape == (3, 3600)
    np.testing.assert_allclose(np.quantile(per_synapse, [0, 0.25, 0.5, 1]), [0.7, 0.85, 1, 1.3], atol=0.01)
    np.testing.assert_allclose(np.corrcoef(per_synapse), np.eye(3), atol=0.06)
    for name in ("beta1", "beta2"):
        assert np.ptp(factors[name].numpy()) == 0
        assert 0 < abs(factors[name].mean() - 1) <= 0.3


def test_a_mismatched_rule_uses_each_synapse_s_own_parameters():
    weights, rates, signs, _ = state()
    off = HebbianRule().mismatched(0.3, 6, np.random.default_rng(0))
    change = off.change(weights, rates, signs)
    for i, j in np.ndindex(6, 6):
        own = {name: value.expand(2, 6, 6)[:, i, j].tolist() for name, value in off.named_buffers()}
        assert float(change[i, j]) == pytest.approx(
            float(HebbianRule(**own).change(weights, rates, signs)[i, j])
        )


@pytest.mark.parametrize("rule", RULES)
def test_mismatch_leaves_the_original_alone_and_vanishes_at_zero(rule):
    arguments, rng = state()[:3], np.random.default_rng(0)
    before = rule.change(*arguments)
    assert not torch.allclose(rule.mismatched(0.3, 6, rng).change(*arguments), before)
    torch.testing.assert_close(rule.mismatched(0.0, 6, rng).change(*arguments), before)


def test_mismatch_on_a_user_s_rule_changes_each_synapse_s_pace():
    arguments = state(40)[:3]
    pace = Product().mismatched(0.2, 40, np.random.default_rng(0)).change(*arguments) / Product().change(
        *arguments
    )
    assert [float(pace.min()), float(pace.max())] == pytest.approx([0.8, 1.2], abs=0.005)
