"""The trained network as a module, from the arrays of network.npz."""

import copy
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from stimtrain.model.activation import Activation
from stimtrain.model.measured_rule import MeasuredRule
from stimtrain.model.network import Network


def estimate_arrays(estimate: Network) -> dict[str, np.ndarray]:
    """Return all that `trained_network` needs of an estimate."""
    parts = {"estimate": estimate.weights, "signs": estimate.signs, "mask": estimate.mask}
    if estimate.reach is not None and estimate.bias is not None:
        parts |= {"reach": estimate.reach, "bias": estimate.bias}
        if estimate.activation.is_standard:
            parts |= {
                name: torch.as_tensor(getattr(estimate.activation, name)) for name in Activation.CONSTANTS
            }
    return {name: tensor.numpy(force=True).copy() for name, tensor in parts.items()}


def trained_network(arrays: Mapping[str, np.ndarray], activation: Activation) -> Network | None:
    """Return a rate simulator's true network, or else the estimate; None if the run made no estimate.

    Args:
        activation: the run's own.
    """
    if "estimate" not in arrays:
        return None
    tensors = {name: torch.tensor(array, dtype=torch.float64) for name, array in arrays.items()}
    activation = copy.deepcopy(activation).cpu()
    if arrays.get("weights_are_network"):
        return network_of(tensors["weights"], activation, tensors["signs"], tensors["initial_weights"] != 0)
    signs = tensors["signs"]
    weights = (tensors["estimate"] * signs).relu() * signs
    mask = tensors["mask"].where((tensors["mask"] != 0) | (weights == 0), 1)
    if "softness" in arrays:
        curve = (tensors[name] for name in Activation.CONSTANTS)
        activation = Activation(*(part if part.ndim else float(part) for part in curve))
    return Network(weights, mask, signs, activation, tensors.get("reach"), tensors.get("bias"))


def measured_rule(arrays: Mapping[str, np.ndarray]) -> MeasuredRule | None:
    """Return the rule that the twin has measured, or None."""
    parts = [arrays.get(f"diagnostics/rule_{name}") for name in ("knots", "tables", "draws")]
    return None if parts[0] is None else MeasuredRule(*map(torch.tensor, parts))


def network_of(
    weights: Tensor, activation: Activation, signs: Tensor | None = None, exists: Tensor | bool = False
) -> Network:
    """Return a network with true `weights`. `signs` and `exists` fill in what weights of 0 do not show."""
    totals = weights.sum(0)
    signs = totals.sign().where(totals != 0, 1 if signs is None else signs)
    network = Network(torch.zeros_like(weights), (weights != 0) | exists, signs, activation)
    network.weights = weights.clone()  # a user's simulator need not obey Dale's law
    return network
