"""A network whose cells each answer to stimulation in their own way."""

from torch import Tensor

from stimtrain.model.activation import Activation
from stimtrain.model.network import Network

DEAF = 0.05  # a cell with less gain on its own stimulation is not steered at all
NEARLY_SILENT = 1e-3  # a soft threshold never gives a rate of exactly 0
SILENCING = 0.02  # further current for a cell that should be silent, against the errors of a fit
ROUNDS = 3  # of making up for stray light


class CalibratedNetwork(Network):
    """The stationary rates r = phi(J r + R f + b), with a curve phi of its own for each cell.

    A cell's gain on all its input is part of J, R, b and its softness.

    Attributes:
        reach: R [N, N], the current that each cell receives from a unit of stimulation meant for each
            other. The diagonal is its own gain, 0 if it is deaf, and the rest is stray light. With
            electrodes that belong to no one cell it is [N, E], and `shortfall` does not apply.
        bias: b [N], the current that a cell receives with no stimulation: minus its threshold, plus what
            it gets from neurons that are not recorded.
    """

    reach: Tensor
    bias: Tensor

    def __init__(
        self,
        weights: Tensor,
        mask: Tensor,
        signs: Tensor,
        activation: Activation,
        reach: Tensor,
        bias: Tensor,
    ) -> None:
        super().__init__(weights, mask, signs, activation)
        self.register_buffer("reach", reach.to(weights, copy=True))
        self.register_buffer("bias", bias.to(weights, copy=True))

    @property
    def deaf(self) -> Tensor:
        """[N], true for the cells that ignore their own stimulation or, on an array, every electrode."""
        return (self.reach.diagonal() if self._is_by_cell else self.reach.amax(1)) < DEAF

    @property
    def _is_by_cell(self) -> bool:
        """Whether electrode i is meant for cell i. An array may have as many electrodes as channels too."""
        reach = self.reach
        return reach.shape[0] == reach.shape[1] and bool(reach.diagonal().sum() >= reach.amax(1).sum() / 2)

    def currents(self, stimulation: Tensor) -> Tensor:
        return stimulation @ self.reach.T.to(stimulation) + self.bias.to(stimulation)

    def stimulation_for(self, rates: Tensor, low: float, high: float) -> Tensor:
        wanted = self.activation.inverse(rates.clamp_min(NEARLY_SILENT / 10)) - SILENCING * (rates == 0)
        # A later fit may put a cell's ceiling below a rate that was planned for it.
        wanted = wanted.where(self.activation.headroom(rates) > 0, 1.0)
        needed = wanted - rates @ self.weights.T.to(rates) - self.bias.to(rates)
        if not self._is_by_cell:  # each electrode gets the mean of what its cells need
            reach = self.reach.to(rates).relu()
            return (needed @ reach / (reach.sum(1) @ reach).clamp_min(DEAF)).clamp(low, high)
        steering, stray = self._steering(rates)
        stimulation = (needed * steering).clamp(low, high)
        for _ in range(ROUNDS):
            stimulation = ((needed - stimulation @ stray.T) * steering).clamp(low, high)
        return stimulation

    def shortfall(self, rates: Tensor, recurrent: Tensor, low: float, high: float) -> Tensor:
        steering, stray = self._steering(rates)
        needed = self.activation.inverse(rates + NEARLY_SILENT) - recurrent - self.bias.to(rates)
        needed = needed - (needed * steering).clamp(low, high) @ stray.T
        gain = self.reach.diagonal().to(rates) * (steering > 0)
        gap = needed - needed.detach().clamp(gain * low, gain * high)
        return gap.where((rates > 0) | (gap < 0), 0)  # no current is too low for silence

    def _steering(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the stimulation [N] that a unit of current takes, 0 if deaf, and the stray reach [N, N]."""
        gain = self.reach.diagonal().to(like)
        return ~self.deaf / gain.clamp_min(DEAF), self.reach.to(like) - gain.diag()
