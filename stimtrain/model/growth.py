"""At which rates a rule makes synapses grow."""

import copy

import torch

from stimtrain.model.plasticity import PlasticityRule


def potentiation_threshold(rule: PlasticityRule, top_rate: float) -> float:
    """Return the lowest postsynaptic rate at which `rule` grows a weak excitatory synapse, or 0 if none does.

    Args:
        top_rate: the presynaptic rate.
    """
    rule, post = copy.deepcopy(rule).cpu(), torch.linspace(0, max(0.5, top_rate), 201).double()
    rates = torch.stack([post, torch.full_like(post, top_rate)], 1)
    weights, signs = post.new_full((2, 2), 1e-3), post.new_ones(2)
    try:
        grows = torch.stack([rule.change(weights, pair, signs)[0, 1] > 0 for pair in rates])
    except RuntimeError:  # the rule holds a value for each neuron or synapse, so it has no one threshold
        return 0.0
    return float(post[grows].min()) if grows.any() else 0.0
