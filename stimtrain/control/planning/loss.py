"""What the planner minimises over a whole protocol."""

import itertools
import math

import torch
from torch import Tensor

from stimtrain.control.planning.backoff import rate_limits
from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.rollout import Rollout
from stimtrain.control.planning.settings import Settings
from stimtrain.control.planning.stand_ins import RolloutWithStandIns
from stimtrain.estimation.bench import Bench
from stimtrain.model.belief import Belief

GOLDEN = (5**0.5 - 1) / 2  # its multiples cover a range evenly, however few they are


class PlanLoss:
    """The criteria's losses where a protocol ends, plus what keeps the protocol feasible.

    They count equally as it ends, after the probes of their own test, and in the rest that they must outlast.
    Kept criteria also count on the way. Checking them after every segment would be slow, so the segments
    take turns.

    Args:
        upkeep_price: above 0, every criterion is kept, and this weighs the mean amplitude.
        paces: [draws, N, N], see `Belief.draw_paces`. Each turn then takes the next of them, and also charges
            the criteria at one point on the way: a gain that is put off rests on more of the estimate.

    Attributes:
        borrowed: the total weight that is added onto each neuron from neurons of the other type, in the
            criteria's losses alone (a continuation method). Without it, descent often lets the synapses both
            to and from inhibitory neurons die. Neither then has a gradient, and the network stays linear.
        turn: one of `turns`, which says which segments are checked on the way.
            Only losses of the same turn compare.
        highest_rates: [N], that a plan may evoke. They bound planned rates, and amplitudes pay for more.
        ignites: whether the last call's protocol ignites the network.
        weights: [checks, N, N], as the last call's protocol ends and at each check after that.
        rates: [segments, N], that it evokes.
    """

    ignites: bool
    weights: Tensor
    rates: Tensor

    def __init__(
        self,
        bench: Bench,
        belief: Belief,
        plan: Plan,
        settings: Settings,
        upkeep_price: float = 0.0,
        paces: Tensor | None = None,
    ) -> None:
        network, criteria, like = belief.network, bench.criteria, plan.controls
        self._electrodes, self._network, self._settings = bench.electrodes, network, settings
        self._segments, self._by_rates = len(plan.lengths), plan.by_rates
        self._price, self.borrowed, self.turn = upkeep_price / bench.electrodes.high, 0.0, 0
        self.highest_rates, self._ignited = rate_limits(belief, bench.electrodes, settings).to(like)

        currents, cycles, checks = _after_the_plan(bench, belief, settings.checks)
        self._later_currents, self._durations = currents.to(like), like.new_tensor([*plan.lengths, *cycles])
        self._ends = [self._segments + rows for rows in checks]
        # Weak synapses die before strong ones have grown, so responses may be worst in mid-rest.
        charged = sorted({0, len(checks) // 2, len(checks) - 1})
        self._end_losses = {k: [criterion.loss(belief) for criterion in criteria] for k in charged}

        ways = (each.loss if upkeep_price or each.is_kept else each.loss_on_the_way for each in criteria)
        kept = [make for make in ways if make]
        count = min(settings.checks, self._segments - 1) if kept else 0
        self.turns = math.ceil((self._segments - 1) / count) if count else 1
        self._kept_losses = [[make(belief) for make in kept] for _ in range(count)]
        self._paces, self._present = paces, network.weights.to(like)
        self._early_losses = [] if paces is None else [criterion.loss(belief) for criterion in criteria]
        self._elapsed = self._durations[: self._segments].cumsum(0)

        # With its true slope, a silenced neuron would never be woken.
        given = self._segments * plan.by_rates
        shape = len(self._durations), given, 1.0 if paces is None else settings.drawn_slope
        if belief.stand_ins:
            inputs = torch.cat([each.inputs[each.batch].to(network.weights) for each in criteria])
            self.rollout: Rollout = RolloutWithStandIns(belief, inputs, *shape)
        else:
            self.rollout = Rollout(network, belief.rule, *shape)
        self._modes = like.new_full((given, network.n_neurons), network.n_neurons**-0.5)
        self._is_held, self._outgoing = plan.is_held, network.weights.abs().mean(0).to(like)
        crossing = network.mask * (network.signs[:, None] != network.signs)
        self._crossing = (network.signs * crossing / crossing.sum(1, keepdim=True).clamp_min(1)).to(like)

    def __call__(self, controls: Tensor, expected: bool = False) -> Tensor:
        """Return the loss of `controls` [segments, N or E]: a scalar, which is infinite on overflow.

        Args:
            expected: take the mean over the first few `paces`, and of the end alone, by which plans compare.
        """
        segments, count = self._segments, len(self._kept_losses)
        # Evenly spaced segments, which each turn shifts by one.
        on_the_way = [1 + ((segments - 1) * k // count + self.turn) % (segments - 1) for k in range(count)]
        point = self.turn * GOLDEN % 1 * self._elapsed[-1:]
        on_the_way += (1 + torch.searchsorted(self._elapsed, point)).tolist() * bool(self._early_losses)
        # Under fast plasticity a segment soon runs on the weights that it ends with.
        starts = [segment + self._is_held for segment in range(segments * self._by_rates)]
        held = controls if self._by_rates else self._network.currents(self._electrodes(controls))
        held = torch.cat([held, self._later_currents])
        self.rollout.rates[:, segments:] = 0  # a warm start would keep an ignited state alive
        weights, rates = self.rollout(held, self._durations, self._ends + on_the_way + starts)
        ends, passed, begun = weights.split([len(self._ends), len(on_the_way), len(starts)])
        self.rates = rates[:segments].detach()
        self.weights, self.ignites = ends.detach(), not (rates[:segments] <= self._ignited).all()
        if not math.isfinite(self.weights.sum()):
            return controls.new_tensor(math.inf)  # as under a rule without a bound
        ends = ends + self.borrowed * self._crossing if self.borrowed else ends
        total = self._settings.rate_price * (rates - self.highest_rates).relu().square().sum()
        if self._is_held:
            total = total + self._settings.input_price * (rates[:segments] @ self._outgoing).square().sum()
        if self._by_rates:
            total = total + self._settings.range_price * self._infeasibility(rates[:segments], begun)
        turns = range(self._settings.judged_draws) if expected else [self.turn]
        for turn, (k, losses) in itertools.product(turns, self._end_losses.items()):
            drawn = self._drawn(ends[k], turn)
            total = total + sum(loss(drawn) for loss in losses) / len(self._end_losses) / len(turns)
        for loss in [] if expected else self._early_losses:
            total = total + self._settings.early_price * loss(self._drawn(passed[-1], self.turn))
        for k, losses in enumerate(self._kept_losses):
            total = total + sum(loss(passed[k]) for loss in losses) / count
        return total + self._price * controls.abs().mean() if self._price else total

    def _drawn(self, weights: Tensor, turn: int) -> Tensor:
        """Return `weights` [N, N] as they would be at the paces of that `turn`, to first order."""
        if self._paces is None:
            return weights
        return self._present + (weights - self._present) * self._paces[turn % len(self._paces)]

    def _infeasibility(self, rates: Tensor, weights: Tensor) -> Tensor:
        """Return how far planned `rates` [segments, N] are from any that stimuli can evoke and hold.

        Args:
            weights: [segments, N, N], as each segment begins.
        """
        electrodes, network, usable = self._electrodes, self._network, self._settings.usable
        # The loop gain along the leading mode, by one step of power iteration a call. From 1 on, it ignites.
        slopes = network.activation.slope(rates.detach())
        recurrent, sent = (torch.stack([rates, slopes * self._modes], 1) @ weights.mT).unbind(1)
        highest = self._settings.held_gain if self._is_held else usable
        excess = ((slopes * self._modes * sent).sum(1) - highest).relu().square().sum()
        excess = excess * (self._settings.held_caution if self._is_held else 1)
        self._modes = torch.nn.functional.normalize(self._modes + slopes * sent.detach(), dim=1)
        shortfall = network.shortfall(rates, recurrent, usable * electrodes.low, electrodes.high)
        if electrodes.total < math.inf:  # the total current needed to evoke the planned rates
            doses = network.shortfall(rates, recurrent, 0, 0).abs().sum(1)
            excess = excess + (doses - electrodes.total).relu().square().sum()
        return excess + shortfall.square().sum()


def _after_the_plan(bench: Bench, belief: Belief, checks: int) -> tuple[Tensor, list[float], list[int]]:
    """Return the rows that follow a plan: the probes of the criteria's tests, and then a rest.

    They are currents [rows, N] and cycles [rows], with the numbers of rows after which the task must pass.
    """
    network, probes = belief.network, [criterion.test_probes(belief) for criterion in bench.criteria]
    testing = [cycles for currents, cycles in probes for _ in currents]
    rest = math.ceil(60 * max(criterion.lasts for criterion in bench.criteria) / bench.clock.cycle_seconds)
    resting = torch.linspace(0, rest, min(rest, 2 * checks) + 1).round().diff().tolist()
    blank = network.currents(network.weights.new_zeros(len(resting), bench.electrodes.width))
    currents = torch.cat([*(currents for currents, _ in probes), blank]).detach()
    return currents, testing + resting, sorted({0, *range(len(testing), len(currents) + 1)})
