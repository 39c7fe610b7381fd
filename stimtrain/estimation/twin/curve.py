"""A first fit of the curve that the cells share, for tissue that may be far from the model."""

import torch
from torch import Tensor

from stimtrain.model.activation import Activation

PULL = 0.01  # toward the model's curve; about one standard error of a count for each factor of e
GAIN_PULL = 0.1  # likewise, of each cell's gain toward the shared one


@torch.enable_grad()
def usual_curve(
    stimulation: Tensor, recorded: Tensor, guess: Activation
) -> tuple[float, float, float, float]:
    """Return the gain, the bias, the softness and the saturation that best explain the cells' readings.

    They make up for each other so well that a fit of one cell at a time would hardly move them.

    Args:
        stimulation, recorded: [rows, N]. The mean rate in a row stands in for the synapses' input.
    """
    stimulation, recorded = stimulation.cpu().double(), recorded.cpu().double()  # the valley is long and flat
    seen, rates, crowd = recorded.isfinite(), recorded.nan_to_num(0).relu(), recorded.nanmean(1).nan_to_num(0)
    # Strong stimuli are few, and each part of the curve should count about alike.
    weights = seen * (1 + (stimulation.relu() / stimulation.relu().square().mean().sqrt()).square())
    saturation = max(float(torch.as_tensor(guess.saturation).float().mean()), 0.01)
    usual = rates.new_tensor([1, 0.01, saturation]).log()
    logarithms = usual.clone().requires_grad_()
    cells = rates.new_zeros(3, rates.shape[1], requires_grad=True)  # scaled so that steps are alike
    optimizer = torch.optim.LBFGS([logarithms, cells], max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        gain, softness, saturation = logarithms.clamp(-6, 2).exp()
        currents = gain * (1 + cells[2]) * stimulation + 0.1 * cells[0] + 3 * cells[1] * crowd[:, None]
        expected = Activation(softness, saturation)(currents) + 1e-4
        deviance = (weights * (expected - rates * expected.log())).sum()
        deviance += PULL * (logarithms - usual).square().sum() + GAIN_PULL * cells[2].square().sum()
        deviance.backward()
        return deviance

    optimizer.step(loss)
    gain, *curve = logarithms.detach().clamp(-6, 2).exp().tolist()
    return gain, 0.1 * float(cells[0].detach().median()), curve[0], curve[1]
