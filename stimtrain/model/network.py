"""A rate network whose weights obey a mask and Dale's law."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from stimtrain.errors import InputError
from stimtrain.model.activation import Activation
from stimtrain.model.fixed_point import Solver

DEAF = 0.05  # a cell with less gain on its own stimulation is not steered at all
NEARLY_SILENT = 1e-4  # a soft threshold never gives a rate of exactly 0
SILENCING = 0.02  # further current for a cell that should be silent, against the errors of a fit
STRAY_ROUNDS = 3  # of making up for stray light
_OPTIONAL = ("reach", "bias", "size_scale", "rate_scale", "recorded")


class Network(nn.Module):
    """Maps a stimulation f [..., E] to the stationary rates r = phi(J r + R f + b) [..., N], from rest.

    Everything is a buffer, so that no optimiser can touch the weights. The paper's model needs none of the
    buffers after `signs`, which may be None.

    Attributes:
        weights: J [N, N], from column to row.
        mask: [N, N], the factor on each synapse's plastic change: 1 where a synapse exists, 0 where none
            does. An estimate holds other values where it is unsure, or a synapse is off the rule's pace.
        signs: [N], +1 for an excitatory neuron and -1 for an inhibitory one.
        reach: R [N, E], the current that each cell receives from a unit of each electrode's amplitude. With
            an electrode for each cell, the diagonal is that cell's gain and the rest is stray light.
        bias: b [N], the current that a cell receives with no stimulation.
        size_scale: [N, N], a synapse's own size over its weight. A fitted weight includes its cell's gain,
            of which the plasticity rule knows nothing.
        rate_scale: [N], likewise a cell's own rate over the one that is recorded.
        recorded: [N], true for the cells that a rig can read.
        solver: finds the stationary rates. The default raises `ConvergenceError` if they do not settle.
    """

    weights: Tensor
    mask: Tensor
    signs: Tensor
    reach: Tensor | None
    bias: Tensor | None
    size_scale: Tensor | None
    rate_scale: Tensor | None
    recorded: Tensor | None
    solver = Solver()

    def __init__(
        self,
        weights: Tensor,
        mask: Tensor,
        signs: Tensor,
        activation: Activation | None = None,
        reach: Tensor | None = None,
        bias: Tensor | None = None,
        *,
        size_scale: Tensor | None = None,
        rate_scale: Tensor | None = None,
        recorded: Tensor | None = None,
    ) -> None:
        super().__init__()
        n = len(signs)
        if weights.shape[-2:] != (n, n) or mask.shape != (n, n):
            raise ValueError(
                f"{n} signs need weights and a mask of shape {(n, n)}, "
                f"got {tuple(weights.shape)} and {tuple(mask.shape)}"
            )
        if (weights * signs < 0).any() or ((weights != 0) & (mask == 0)).any():
            raise ValueError("a weight must have the sign of its column, and be 0 outside the mask")
        parts = {"weights": weights, "mask": mask, "signs": signs, "reach": reach, "bias": bias}
        for name, part in (parts | {"size_scale": size_scale, "rate_scale": rate_scale}).items():
            self.register_buffer(name, None if part is None else part.to(weights, copy=True))
        self.register_buffer("recorded", None if recorded is None else recorded.to(weights.device))
        self.activation = activation or Activation()

    @property
    def n_neurons(self) -> int:
        return len(self.signs)

    @property
    def deaf(self) -> Tensor:
        """[N], true for the cells that ignore their own electrode or, on an array, every electrode."""
        if (reach := self.reach) is None:
            return torch.zeros_like(self.signs, dtype=torch.bool)
        return (reach.diagonal() if _is_by_cell(reach) else reach.amax(1)) < DEAF

    def forward(self, stimulation: Tensor | np.ndarray) -> Tensor:
        """Return the stationary rates [..., N], reached from rest (the paper's Eq. 5).

        Args:
            stimulation: f, [..., E], in units of the maximal rate. Weights [K, N, N] give rates [K, ..., N].
        """
        return self.solver(self.weights, self._checked_currents(stimulation), self.activation).rates

    def simulate(
        self, stimulation: Tensor | np.ndarray, step: float = 0.1, start: Tensor | None = None
    ) -> Tensor:
        """Return the rates [steps, ..., N] after each Euler step of tau_n dr/dt = -r + phi(...) (Eq. 1).

        Args:
            stimulation: [steps, ..., E]. Weights [K, N, N] give rates [steps, K, ..., N].
            step: in units of tau_n.
            start: the rates before the first step, which broadcast against one step's; by default 0.
        """
        currents, n = self._checked_currents(stimulation), self.n_neurons
        if currents.ndim < 2 or not len(currents) or not step > 0:
            raise InputError("simulate needs a stimulation [steps, ..., electrodes] and a step above 0")
        networks = self.weights.shape[:-2]
        rates = currents.new_zeros(*networks, *currents.shape[1:])
        rates, path = rates if start is None else rates + torch.as_tensor(start).to(rates), []
        for current in currents:
            recurrent = (rates.reshape(*networks, -1, n) @ self.weights.mT).reshape(rates.shape)
            rates = rates + step * (self.activation(recurrent + current) - rates)
            path.append(rates)
        return torch.stack(path)

    def currents(self, stimulation: Tensor) -> Tensor:
        """Return the currents R f + b [..., N] from outside the network, under `stimulation` [..., E]."""
        currents = stimulation if self.reach is None else stimulation @ self.reach.T.to(stimulation)
        return currents if self.bias is None else currents + self.bias.to(currents)

    def stimulation_for(self, rates: Tensor, low: float, high: float) -> Tensor:
        """Return the stimulation [..., E] within a range that comes nearest to evoking `rates` (Eq. 9)."""
        wanted = self.activation.inverse(rates.clamp_min(NEARLY_SILENT)) - SILENCING * (rates == 0)
        # A later fit may put a cell's ceiling below a rate that was planned for it.
        wanted = wanted.where(self.activation.headroom(rates) > 0, 1.0)
        stimulation = self._supplying(wanted - rates @ self.weights.T.to(rates), low, high)
        # Where no light strays, firm silence costs nothing, and leaves the network fewer states to settle in.
        return stimulation.masked_fill(rates == 0, low) if self.reach is None else stimulation

    def shortfall(self, rates: Tensor, recurrent: Tensor, low: float, high: float) -> Tensor:
        """Return the currents that stimulation within a range cannot supply, to evoke `rates` [..., N].

        Args:
            recurrent: J r, for the weights at that time. The result is differentiable in both.
        """
        needed = self.activation.drive(rates) - recurrent
        gap = needed - Network.currents(self, self._supplying(needed.detach(), low, high))
        return gap.where((rates > 0) | (gap < 0), 0)  # no current is too low for silence

    def with_solver(self, solver: Solver) -> Self:
        """Return a view of this network, with the same buffers and hooks, that settles by `solver`."""
        view = copy.copy(self)
        view.solver = solver
        return view

    def with_weights(self, weights: Tensor) -> Self:
        """Return a view of this network with other `weights` [..., N, N], which gradients reach."""
        view = copy.copy(self)
        view._buffers = self._buffers | {"weights": weights}
        return view

    def _supplying(self, currents: Tensor, low: float, high: float) -> Tensor:
        """Return the stimulation within a range for which R f + b is nearest to `currents` [..., N]."""
        needed = currents if self.bias is None else currents - self.bias.to(currents)
        if self.reach is None:
            return needed.clamp(low, high)
        reach = self.reach.to(needed)
        if not _is_by_cell(reach):  # each electrode gets the mean of what its cells need
            reach = reach.relu()
            return (needed @ reach / (reach.sum(1) @ reach).clamp_min(DEAF)).clamp(low, high)
        steering, stray = ~self.deaf / reach.diagonal().clamp_min(DEAF), reach - reach.diagonal().diag()
        stimulation = (needed * steering).clamp(low, high)
        for _ in range(STRAY_ROUNDS):
            stimulation = ((needed - stimulation @ stray.T) * steering).clamp(low, high)
        return stimulation

    def _checked_currents(self, stimulation: Tensor | np.ndarray) -> Tensor:
        sent = stimulation if isinstance(stimulation, Tensor) else torch.tensor(np.asarray(stimulation))
        fits = self.reach is None or sent.shape[-1:] == self.reach.shape[1:]
        if fits and (currents := self.currents(sent.to(self.weights))).shape[-1:] == (self.n_neurons,):
            return currents
        width = self.n_neurons if self.reach is None else self.reach.shape[1]
        raise InputError(f"a stimulation needs the shape [..., {width}], got {list(sent.shape)}")

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        for name in _OPTIONAL:  # the state says which of these there are
            stored = state_dict.get(prefix + name)
            dtype = torch.bool if name == "recorded" else self.weights.dtype
            self._buffers[name] = None if stored is None else stored.to(self.weights.device, dtype, copy=True)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _is_by_cell(reach: Tensor) -> bool:
    """Whether electrode i is meant for cell i. An array may have as many electrodes as channels too."""
    return reach.shape[0] == reach.shape[1] and bool(reach.diagonal().sum() >= reach.amax(1).sum() / 2)


def relaxation_time(weights: Tensor, rates: Tensor, activation: Activation) -> Tensor:
    """Return tau_r / tau_n [...] around stationary `rates` [..., N] (Eq. 8), or infinity where unstable."""
    jacobian = activation.slope(rates).unsqueeze(-1) * weights
    is_finite = jacobian.isfinite().flatten(-2).all(-1)  # LAPACK ends the process on any other
    growth = torch.linalg.eigvals(jacobian.where(is_finite[..., None, None], 0)).real.amax(-1)
    return (1 / (1 - growth).clamp_min(0)).where(is_finite, torch.nan)
