"""Potential synapses: the size that the rule would have given a synapse between any two cells."""

import copy
from typing import cast

import torch
from torch import Tensor, nn

from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.model.measured_rule import MeasuredRule, interpolation, slowing
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule

UNSEEN_RATE = 0.02  # of the two stand-ins for unrecorded neurons; their multipliers absorb any error
DRIVEN_RATE = 0.08  # and theirs on an array, whose electrodes drive unrecorded neurons too
LARGEST_SIZE = 4.0  # far beyond any stable network, but a rule that is being fitted may grow without end


class PotentialSynapses(nn.Module):
    """Follows the rule for every pair of cells, whether or not a synapse joins them.

    A weight is its starting weight times `left`, plus a multiplier times `added`. Without a synapse both
    factors are 0. Weights drift, but the factors do not, so every trial since the start is evidence on them.
    Two more presynaptic cells, one of each type, fire steadily and stand in for those that are not recorded.

    Args:
        rule: to follow. A `MeasuredRule` may be replaced before a `restart`.

    Attributes:
        pace: [2], of excitatory and inhibitory synapses, relative to the rule's. Under a measured rule it is
            on the growth alone.
        constants: [1], what all synapses share: the share of its pace at which plasticity acts in a probe.
        start: [2, N, N + 2], the size from which each is followed, and the standard deviation of that.
        sizes: [N, N + 2], from column to row.
        sensitivity: [3, N, N + 2], of the sizes to the share in probes, to the logarithm of the postsynaptic
            rate, and to the starting size.
    """

    def __init__(self, n: int, rule: PlasticityRule, unseen_rate: float = UNSEEN_RATE) -> None:
        super().__init__()
        self.unseen_rate = unseen_rate
        self.rule = rule.fork().cpu()
        self._first_state = copy.deepcopy(self.rule.state_dict())
        self.pace: Tensor = nn.Buffer(torch.ones(2))
        self.constants: Tensor = nn.Buffer(torch.ones(1))
        self.sensitivity: Tensor = nn.Buffer(torch.zeros(3, n, n + 2))
        self.restart(torch.ones(n), torch.full((2, n, n), 0.01))

    @property
    def during_probes(self) -> float:
        return float(self.constants[-1])

    @property
    def left(self) -> Tensor:
        """[N, N + 2], the share of the starting size that remains."""
        return self.sensitivity[-1]

    @property
    def added(self) -> Tensor:
        """[N, N + 2], the size that the rule has added."""
        return self.sizes - self.start[0] * self.left

    def restart(self, signs: Tensor, start: Tensor) -> None:
        """Go back to the beginning of the run, with these types [N] and this `start` [2, N, N]."""
        if not isinstance(self.rule, MeasuredRule):
            self.rule.load_state_dict(self._first_state)
        self.signs = nn.Buffer(torch.cat([signs, signs.new_tensor([1, -1])]))
        of_unseen = start.mean((1, 2), keepdim=True).expand(-1, len(signs), 2)
        self.start = nn.Buffer(torch.cat([start, of_unseen], 2))
        self.sizes: Tensor = nn.Buffer(self.start[0].clone())
        self.sensitivity = torch.zeros_like(self.sensitivity)
        self.sensitivity[-1] = 1

    def forward(self, rates: Tensor, cycles: Tensor, is_probe: Tensor, post_gain: Tensor) -> Tensor:
        """Advance through stimuli that evoked `rates` [rows, N] for `cycles` [rows], and return the sizes.

        Args:
            post_gain: [N], the rate that each cell's own synapses see, over the one that is recorded.
        """
        probing = cycles * is_probe
        durations = torch.stack([cycles - (1 - self.during_probes) * probing, probing])
        follow = self._any_rule
        # A rule that the kernels would not take may be more than its numbers, so it is simply called.
        if kernels_apply(torch.ones(()), self.rule):
            follow = self._measured if isinstance(self.rule, MeasuredRule) else self._polynomial
        change, effects, slope = follow(rates * post_gain, with_unseen(rates, self.unseen_rate), durations)
        sizes = self.sizes + change
        # Homeostasis and the bound make a size forget its past, and so does being held at 0. A synapse that
        # started larger than was thought is held there later, so its start fades by its standard deviation.
        kept = (1 + slope).clamp(0, 2) * (sizes.clamp_max(0) / self.start[1]).clamp_min(-20).exp()
        sensitivity = self.sensitivity * kept
        sensitivity[:-1] = (sensitivity[:-1] + effects) * ((sizes > 0) & (sizes < LARGEST_SIZE))
        sensitivity[-1] *= (sensitivity[-1] > 1e-4) & (sizes < LARGEST_SIZE)  # subnormal numbers are slow
        self.sizes, self.sensitivity = sizes.clamp(0, LARGEST_SIZE), sensitivity
        return self.sizes

    def regressors(self, effects: Tensor, rates: Tensor) -> Tensor:
        """Return how currents depend on the postsynaptic gain and the share in probes, as [N, rows, 2].

        Args:
            effects: [2, N, N + 2], the sensitivity of the weights.
            rates: [rows, N].
        """
        return (effects @ with_unseen(rates, self.unseen_rate).T).permute(1, 2, 0).flip(2)

    def shift(self, step: Tensor) -> None:
        """Change the constants, and the sizes with them to first order."""
        self.constants += step
        self.sizes = (self.sizes + step * self.sensitivity[0]).relu()

    def shift_gains(self, step: Tensor) -> None:
        """Change the sizes to first order, as if the logarithms of `post_gain` had been `step` [N] higher."""
        self.sizes = (self.sizes + step[:, None] * self.sensitivity[-2]).relu()

    def fitted_rule(self) -> PlasticityRule:
        """Return the rule to plan with. Its change is to be multiplied by `column_pace`."""
        rule = self.rule.fork()
        if isinstance(rule, MeasuredRule):
            pace = self.pace.repeat_interleave(len(rule.knots))
            rule.tables[0] *= pace
            rule.draws[:, 0] *= pace
        return rule

    def column_pace(self) -> Tensor:
        """Return the factor [N] on the change of each cell's synapses that `fitted_rule` leaves out."""
        is_included = isinstance(self.rule, MeasuredRule)
        return self.by_type(torch.ones_like(self.pace) if is_included else self.pace)[:-2]

    def by_type(self, pairs: Tensor) -> Tensor:
        """Return for each column [..., N + 2] that one of `pairs` [..., 2] which its type has."""
        return pairs[..., (self.signs < 0).long()]

    def _polynomial(self, post: Tensor, pre: Tensor, durations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sizes' change, its derivatives by all but the start, and its derivative by the size."""
        rule, sizes, signs = cast(PolynomialRule, self.rule), self.sizes, self.signs
        pairs = torch.stack(rule.coefficients()).reshape(-1, 2).to(sizes)
        own = rule.gain * rule.dt * self.by_type(pairs * self.pace)[:, None]
        own[:-1] *= signs  # the last term holds its own sign
        # `PolynomialRule.terms`, each summed over the rows by a matrix product, for both kinds of duration.
        powers = torch.stack([post, torch.ones_like(post), post.square()]).mT * durations[:, None, None]
        squares, time = powers[:, 2].sum(-1, keepdim=True), durations.sum(1)[:, None, None]
        excess = (sizes / rule.bound - 1).relu()
        of_size = torch.stack([sizes * squares, sizes * time, excess.square() * time], 1)
        acting, probing = torch.cat([powers @ pre, of_size], 1)
        by_gain = own[0] * acting[0] + 2 * (own[2] * acting[2] + own[3] * acting[3])
        slope = own[3] * squares[0] + (own[4] + 2 * own[5] * excess / rule.bound) * time[0]
        return (own * acting).sum(0), torch.stack([(own * probing).sum(0), by_gain]), slope

    def _measured(self, post: Tensor, pre: Tensor, durations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for tables. They were measured on the rates as recorded, and with probes that teach."""
        rule, signs = cast(MeasuredRule, self.rule), self.signs
        columns = interpolation(rule.knots, pre, signs)
        rows = columns[:, :-2] * rule.gain * rule.dt * durations[0, :, None, None]
        growth, decay = torch.einsum("trik,rjk->tij", rows @ rule.tables.to(rows)[:, None], columns)
        share = slowing(decay)[0]
        change = share * (self.by_type(self.pace) * growth - decay * self.sizes)
        return change, change.new_zeros(2, 1, 1), -share * decay

    def _any_rule(self, post: Tensor, pre: Tensor, durations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for a rule that can only be called, which sees the recorded cells at their own rates."""
        signs, rates, step = self.signs[:-2], pre[:, :-2], 1e-3

        def change(sizes: Tensor) -> Tensor:
            each = signs * self.rule.fork().change(sizes * signs, rates, signs).to(sizes)
            summed = torch.tensordot(durations, each.expand(len(rates), *sizes.shape), 1)
            return nn.functional.pad(summed, (0, 2)) * self.by_type(self.pace)

        (acting, probing), later = change(self.sizes[:, :-2]), change(self.sizes[:, :-2] + step)[0]
        for row, cycles in zip(rates, (durations[0] * (durations[1] == 0)).round().tolist(), strict=True):
            for _ in range(int(cycles)):  # a rule's state moves on by whole cycles
                self.rule.advance(self.sizes[:, :-2] * signs, row, signs, torch.ones_like(row))
        return acting, torch.stack([probing, torch.zeros_like(probing)]), (later - acting) / step


def with_unseen(rates: Tensor, rate: float) -> Tensor:
    return nn.functional.pad(rates, (0, 2), value=rate)
