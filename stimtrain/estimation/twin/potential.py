"""Potential synapses: the size that the rule would have given a synapse between any two cells."""

import copy

import torch
from torch import Tensor, nn

from stimtrain.estimation.rule_fit import PRIOR_SPREAD, FittedRule, polynomial
from stimtrain.kernels.dispatch import kernels_apply
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule

UNSEEN_RATE = 0.02  # of the two stand-ins for unrecorded neurons; their multipliers absorb any error
LARGEST_SIZE = 4.0  # far beyond any stable network, but a rule that is being fitted may grow without end


class PotentialSynapses(nn.Module):
    """Follows the rule for every pair of cells, whether or not a synapse joins them.

    A weight is its starting weight times `left`, plus a multiplier times `added`. Without a synapse both
    factors are 0. Weights drift, but the factors do not, so every trial since the start is evidence on them.
    Two more presynaptic cells, one of each type, fire steadily and stand in for those that are not recorded.

    Args:
        rule: the starting guess.
        top_rate: the highest rate that stimulation alone evokes, which sets the scale of the rule's prior.
        learn_rule: fit the rule's form, and not only its pace.

    Attributes:
        pace: [2], of excitatory and inhibitory synapses, relative to the guess.
        constants: what all synapses share. First K corrections of the rule for each type, in standard
            deviations of their prior. Last the share of its pace at which plasticity acts in a probe.
        start: [2, N, N + 2], the size from which each is followed, and the standard deviation of that.
        sizes: [N, N + 2], from column to row.
        sensitivity: [K + 3, N, N + 2], of the sizes to their type's corrections, to the share in probes, to
            the logarithm of the postsynaptic rate, and to the starting size.
    """

    def __init__(self, n: int, rule: PlasticityRule, top_rate: float, learn_rule: bool) -> None:
        super().__init__()
        self.rule, self.learn_rule = rule.fork().cpu(), learn_rule
        self._first_state = copy.deepcopy(self.rule.state_dict())
        # [1 + K, terms, 2], the guess's coefficients, and those of each correction
        self.directions: Tensor = nn.Buffer(_directions(self.rule, top_rate, learn_rule), persistent=False)
        corrections = len(self.directions) - 1
        self.pace: Tensor = nn.Buffer(torch.ones(2))
        self.constants: Tensor = nn.Buffer(torch.tensor([0.0] * 2 * corrections + [1.0]))
        self.sensitivity: Tensor = nn.Buffer(torch.zeros(corrections + 3, n, n + 2))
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
        follow = self._any_rule if self.directions.shape[1] == 1 else self._polynomial
        change, effects, slope = follow(rates * post_gain, with_unseen(rates), durations)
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
        """Return how currents depend on the postsynaptic gain and the constants, as [N, rows, 1 + constants].

        Args:
            effects: [K + 2, N, N + 2], the sensitivity of the weights.
            rates: [rows, N].
        """
        rates = with_unseen(rates)
        by_type = torch.cat([rates * (self.signs > 0), rates * (self.signs < 0)])
        currents = (effects @ by_type.T).unflatten(2, (2, -1)).permute(1, 3, 0, 2)
        during_probes, gain = currents[:, :, -2:].sum(3).split(1, 2)
        return torch.cat([gain, currents[:, :, :-2].flatten(2), during_probes], 2)

    def shift(self, step: Tensor) -> None:
        """Change the constants, and the sizes with them to first order."""
        self.constants += step
        by_column = torch.cat([self._by_type(step[:-1].view(-1, 2)), step[-1].expand(1, len(self.signs))])
        self.sizes = (self.sizes + (by_column[:, None] * self.sensitivity[:-2]).sum(0)).relu()

    def shift_gains(self, step: Tensor) -> None:
        """Change the sizes to first order, as if the logarithms of `post_gain` had been `step` [N] higher."""
        self.sizes = (self.sizes + step[:, None] * self.sensitivity[-2]).relu()

    def fitted_rule(self) -> PlasticityRule:
        """Return the rule to plan with. Its change is to be multiplied by `column_pace`."""
        if not self.learn_rule:
            return self.rule.fork()
        fitted = FittedRule(polynomial(self.rule)).to(self.signs.device)
        fitted.table.copy_(self._coefficients()[0])
        return fitted

    def column_pace(self) -> Tensor:
        """Return the factor [N] on the change of each cell's synapses that `fitted_rule` leaves out."""
        return self._by_type(self.pace if not self.learn_rule else torch.ones_like(self.pace))[:-2]

    def _by_type(self, pairs: Tensor) -> Tensor:
        return pairs[..., (self.signs < 0).long()]

    def _coefficients(self) -> Tensor:
        """[1 + K, terms, 2]: those of the fitted rule, and those of each correction."""
        paced = self.directions.clone()
        # A rule that is being fitted may differ in form, so its homeostasis need not keep step.
        paced[:, : 3 if self.learn_rule else None] *= self.pace
        paced[0] += (self.constants[:-1].view(-1, 1, 2) * paced[1:]).sum(0)
        return paced

    def _polynomial(self, post: Tensor, pre: Tensor, durations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the sizes' change, its derivatives by all but the start, and its derivative by the size."""
        rule, sizes, signs = polynomial(self.rule), self.sizes, self.signs
        coefficients = rule.gain * rule.dt * self._by_type(self._coefficients())[:, :, None]
        coefficients[:, :-1] *= signs  # the last term holds its own sign
        # `PolynomialRule.terms`, each summed over the rows by a matrix product, for both kinds of duration.
        powers = torch.stack([post, torch.ones_like(post), post.square()]).mT * durations[:, None, None]
        squares, time = powers[:, 2].sum(-1, keepdim=True), durations.sum(1)[:, None, None]
        excess = (sizes / rule.bound - 1).relu()
        of_size = torch.stack([sizes * squares, sizes * time, excess.square() * time], 1)
        acting, probing = torch.cat([powers @ pre, of_size], 1)
        changes, own = (coefficients * acting).sum(1), coefficients[0]
        by_gain = own[0] * acting[0] + 2 * (own[2] * acting[2] + own[3] * acting[3])
        slope = own[3] * squares[0] + (own[4] + 2 * own[5] * excess / rule.bound) * time[0]
        return changes[0], torch.cat([changes[1:], (own * probing).sum(0)[None], by_gain[None]]), slope

    def _any_rule(self, post: Tensor, pre: Tensor, durations: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same for a rule that can only be called, which sees the recorded cells at their own rates."""
        signs, rates, step = self.signs[:-2], pre[:, :-2], 1e-3

        def change(sizes: Tensor) -> Tensor:
            each = signs * self.rule.fork().change(sizes * signs, rates, signs).to(sizes)
            summed = torch.tensordot(durations, each.expand(len(rates), *sizes.shape), 1)
            return nn.functional.pad(summed, (0, 2)) * self._by_type(self.pace)

        (acting, probing), later = change(self.sizes[:, :-2]), change(self.sizes[:, :-2] + step)[0]
        for row, cycles in zip(rates, (durations[0] * (durations[1] == 0)).round().tolist(), strict=True):
            for _ in range(int(cycles)):  # a rule's state moves on by whole cycles
                self.rule.advance(self.sizes[:, :-2] * signs, row, signs, torch.ones_like(row))
        return acting, torch.stack([probing, torch.zeros_like(probing)]), (later - acting) / step


def with_unseen(rates: Tensor) -> Tensor:
    return nn.functional.pad(rates, (0, 2), value=UNSEEN_RATE)


def _directions(rule: PlasticityRule, top_rate: float, learn_rule: bool) -> Tensor:
    """The guess itself, then corrections of it, each scaled to one standard deviation of the prior."""
    # A rule that the kernels would not take may be more than its coefficients, so it is simply called.
    if not (learn_rule or (isinstance(rule, PolynomialRule) and kernels_apply(torch.ones(()), rule))):
        return torch.ones(1, 1, 2)
    guess = torch.stack(polynomial(rule).coefficients()).reshape(1, -1, 2).float()
    if not learn_rule:
        return guess
    # The Hebbian part is pre times a parabola in post. Its values at three rates are far less entangled
    # than its coefficients, so the prior is on those: each may be off by as much as the guess's largest.
    post = top_rate * torch.tensor([0.0, 0.6, 1.2])
    powers = torch.stack([post, torch.ones(3), post**2], 1)
    scale = (powers @ guess[0, :3]).abs().max()
    parabolas = torch.linalg.inv(powers).T * scale * torch.tensor([[1.0], [1.0], [2.0]])
    corrections = torch.block_diag(parabolas, torch.diag(torch.tensor(PRIOR_SPREAD[3:])))
    return torch.cat([guess, corrections[:, :, None].expand(-1, -1, 2)])
