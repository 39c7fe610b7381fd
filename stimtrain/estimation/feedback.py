"""Holds rates through brief cycles, from each one's recording."""

import math

import torch
from torch import Tensor, nn

from stimtrain.model.network import Network
from stimtrain.tissue.electrodes import Electrodes, by_electrode

GAIN = 0.6  # the share of an error that the next cycle makes up for; all of it would follow the noise
SETTLING = 15  # cycles for which rates are held at least, so that the first ones' errors do not last
LARGEST_STEP = 0.2  # of an amplitude in one cycle. Rates that jump by more are a new setting
QUIET, FIRING = 0.01, 0.05  # a count cannot tell rates below the first apart; from the second, it is a gauge
OWN = [0, 3]  # of the `_terms`, those that need no synapse
FIRST_FACTORS, PRIOR = (1.0, 1.0, 1.0, 0.0, 0.0), 0.05  # of the `_terms`, and their weight against readings


class Feedback(nn.Module):
    """Integral control of the rates, on top of the stimulus that the estimate says will evoke them.

    Under fast plasticity a steady stimulus would evoke ever different rates. The estimate rests mostly on
    gentle probes, so factors on its curves, its excitation and its inhibition are fitted to the cycles too.

    Attributes:
        wanted: [N], the rates that are being held.
        offset: [E], the integral term.
        products: [terms, terms + 1], the normal equations of those factors.
    """

    def __init__(self, electrodes: Electrodes) -> None:
        super().__init__()
        self._electrodes, first = (
            (electrodes,),
            torch.tensor(FIRST_FACTORS).double(),
        )  # a tuple is no submodule
        self.wanted: Tensor = nn.Buffer(first.new_full((electrodes.n_neurons,), math.inf))
        self.offset: Tensor = nn.Buffer(first.new_zeros(electrodes.n_electrodes))
        self.products: Tensor = nn.Buffer(PRIOR * torch.cat([torch.eye(len(first)), first[:, None]], 1))
        self._sent: tuple[Network, Tensor] | None = None

    @torch.no_grad()
    def forward(self, rates: Tensor, network: Network) -> Tensor:
        """Return the amplitudes [E] that are to evoke `rates` [N] in the next cycle."""
        (electrodes,) = self._electrodes
        if (rates - self.wanted).abs().max() > LARGEST_STEP:
            self.offset = torch.zeros_like(self.offset)
            if electrodes.one_per_neuron and electrodes.total == math.inf:
                self.offset -= LARGEST_STEP * (rates < QUIET)  # against the estimate's errors
        evoking = self._terms(rates, network) @ self._factors()
        amplitudes = (evoking + self.offset).clamp(electrodes.low, electrodes.high)
        # The offset must not wind up against the ends of the range.
        self.wanted, self.offset, self._sent = rates, amplitudes - evoking, (network, amplitudes)
        return amplitudes

    @torch.no_grad()
    def observe(self, recorded: Tensor) -> None:
        """Take in the rates [N] that the last amplitudes evoked."""
        if self._sent is None:
            return
        (network, amplitudes), self._sent, (electrodes,) = self._sent, None, self._electrodes
        rates, before = recorded.to(self.wanted).where(recorded.isfinite(), self.wanted), self._factors()
        needed, supplied = self._terms(torch.stack([self.wanted, rates]), network)
        # Each cell mends its own error. Counting on the others to mend theirs fails once they are at a limit.
        self.offset += (GAIN * (needed - supplied)[:, OWN] @ before[OWN]).clamp(-LARGEST_STEP, LARGEST_STEP)
        if electrodes.one_per_neuron:
            rows = torch.cat([supplied, electrodes.limit(amplitudes)[:, None]], 1)[recorded > FIRING]
            self.products += rows[:, :-1].T @ rows
            self.offset -= needed @ (self._factors() - before)  # or one error would be mended twice

    def _factors(self) -> Tensor:
        return torch.linalg.solve(self.products[:, :-1], self.products[:, -1])

    def _terms(self, rates: Tensor, network: Network) -> Tensor:
        """Return the parts [..., E, terms] of the amplitudes that would evoke `rates`, in any range."""
        (electrodes,), weights = self._electrodes, network.weights
        views = (network.with_weights(part) for part in (0 * weights, weights.relu(), weights.clamp_max(0)))
        wanted = torch.stack([view.stimulation_for(rates.clamp_min(QUIET), -10, 10) for view in views])
        covered = by_electrode(torch.ones_like(wanted), electrodes).clamp_min(1e-9)
        alone, excited, inhibited = by_electrode(wanted, electrodes) / covered
        return torch.stack([alone, excited - alone, inhibited - alone, alone.square(), 1 + 0 * alone], -1)
