"""What the planner minimises over a whole protocol."""

import math
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from stimtrain.control.planning.plan import Plan
from stimtrain.control.planning.rest import Aftermath
from stimtrain.control.planning.rollout import Trajectory, make_rollout
from stimtrain.control.planning.settings import DEFAULTS, LossSettings
from stimtrain.estimation.base import Bench
from stimtrain.model.network import Network
from stimtrain.model.plasticity import PlasticityRule, PolynomialRule


class PlanLoss:
    """The task's objective where a protocol ends, plus what keeps the protocol feasible and stable.

    A task to keep, or with `effort` the task itself, also counts on the way. Checking it after every
    segment would be slow, so the segments take `turns`; only losses of the same turn compare. The task
    counts equally as the protocol ends and at the checks of its `Aftermath`.

    Attributes:
        borrowed: the total weight that is added onto each neuron from neurons of the other type, in the
            objective alone. Without it, descent often lets the synapses both to and from inhibitory neurons
            die. Neither then has a gradient, and the network stays linear.
        turn: which segments are checked on the way.
        trajectory: that of the last call.
        highest_rates: [N], that a plan may evoke. They bound planned rates, and amplitudes pay for more.
    """

    trajectory: Trajectory

    def __init__(
        self,
        bench: Bench,
        estimate: Network,
        rule: PlasticityRule,
        plan: Plan,
        effort: float = 0.0,
        settings: LossSettings = DEFAULTS.loss,
        highest_drive: float = DEFAULTS.descent.highest_drive,
    ) -> None:
        self._electrodes, self._estimate, self._settings = bench.electrodes, estimate, settings
        self._effort, self.borrowed, self.turn = effort / bench.electrodes.high, 0.0, 0
        kept, self._segments = bench.task if effort else bench.task.kept, len(plan.lengths)
        count = min(settings.waypoints, self._segments - 1) if kept else 0
        self._spans = [(self._segments - 1) * k // max(count, 1) for k in range(count + 1)]
        self.turns = math.ceil((self._segments - 1) / count) if count else 1
        aftermath = Aftermath.of(bench, estimate, plan.controls)
        self._rest_currents, self._rest_lengths = aftermath.currents, aftermath.lengths
        rests = len(self._rest_lengths)
        # Weak synapses die before strong ones have grown, so responses may be worst in mid-rest.
        self._rested = aftermath.checks(settings.rest_checks)
        self._objectives = [bench.task.objective() for _ in self._rested]
        self._kept_objectives = [kept.objective() for _ in range(count) if kept]
        # Recurrent excitation may add to the electrodes' drive, but not so far as to near saturation.
        drive = torch.full_like(plan.modes[0], max(2 * bench.electrodes.high, highest_drive))
        highest = settings.usable_rate * bench.task.highest_rate
        self.highest_rates = estimate.activation(drive).detach().clamp_max(highest)
        self._activity_price = bench.task.activity_price
        self._substeps = self._count_substeps(rule, plan)
        self.take_lengths(plan)
        self._steps = self._substeps * self._segments  # of the roll-out, before the rest
        modes = torch.cat([plan.modes.repeat_interleave(self._substeps, 0), plan.modes[-1].expand(rests, -1)])
        self.rollout = make_rollout(
            estimate, rule, modes, by_rates=plan.by_rates, rests=rests, slope_floor=settings.slope_floor
        )

    def __call__(self, controls: Tensor) -> Tensor:
        """Return the loss of `controls` [segments, N or E]: a scalar, which is infinite on overflow."""
        checked = [end - self.turn % (end - start) for start, end in pairwise(self._spans)]
        self.rollout.waypoints = [self._substeps * segment for segment in checked]
        self.rollout.waypoints += [self._steps + segment for segment in self._rested]
        held = controls if self.rollout.by_rates else self._estimate.currents(self._electrodes(controls))
        if self._substeps > 1:
            held = held.repeat_interleave(self._substeps, 0)
        if len(self._rest_lengths):
            held = torch.cat([held, self._rest_currents])
            self.rollout.last_rates[:, self._steps :] = 0  # a warm start would keep an ignited state alive
        self.trajectory = self.rollout(held, self._lengths)
        weights = self.trajectory.weights
        if not math.isfinite(weights.detach().sum()):
            return controls.new_tensor(math.inf)  # as under a rule without a bound
        if self.borrowed:
            weights = weights + self.borrowed * self._crossing
        reached = weights.unbind()
        on_the_way, ends = reached[: len(checked)], reached[len(checked) :]
        loss = self.penalty(self.trajectory)
        if self._activity_price:
            loss = loss + self._activity_price * self.trajectory.rates.square().mean(1) @ self._lengths
        for objective, end in zip(self._objectives, ends, strict=True):
            loss = loss.add(objective(end), alpha=1 / len(ends))
        for objective, waypoint in zip(self._kept_objectives, on_the_way, strict=True):
            loss = loss + self._settings.keeping_price / len(on_the_way) * objective(waypoint)
        return loss + self._effort * controls.abs().mean() if self._effort else loss

    def penalty(self, trajectory: Trajectory) -> Tensor:
        """Return the price of each state's excess feedback, and of a stimulus or a rate out of range."""
        settings, electrodes = self._settings, self._electrodes
        excess = (trajectory.feedback - settings.stable_feedback).relu()
        penalty = settings.feedback_price * excess.square().sum()
        if self.rollout.by_rates:
            low, high = settings.usable_low * electrodes.low, electrodes.high
            rates, currents = trajectory.rates, trajectory.currents
            if len(self._rest_lengths):
                rates, currents = rates[: self._steps], currents[: self._steps]
            shortfall = self._estimate.shortfall(rates, currents, low, high)
            penalty = penalty.add(shortfall.square().sum(), alpha=settings.range_price)
            if electrodes.total < math.inf:
                # What a range of 0 cannot supply is all that the rates need.
                dose = self._estimate.shortfall(rates, currents, 0, 0).abs().sum(1)
                excess = (dose - electrodes.total).relu()
                penalty = penalty.add(excess.square().sum(), alpha=settings.dose_price)
        else:
            excess = (trajectory.rates - self.highest_rates).relu()
            penalty = penalty.add(excess.square().sum(), alpha=settings.rate_price)
        return penalty / self._substeps if self._substeps > 1 else penalty

    def take_lengths(self, plan: Plan) -> None:
        """Go on with the lengths of `plan`, which has as many segments as before."""
        lengths = (plan.lengths / self._substeps).to(plan.controls).repeat_interleave(self._substeps)
        self._lengths = torch.cat([lengths, self._rest_lengths])

    def modes(self) -> Tensor:
        """Return the warm starts [segments, N] for a later `PlanLoss` on this plan."""
        return self.rollout.modes[: self._steps : self._substeps].clone()

    def final_weights(self) -> Tensor:
        """Return the weights [N, N] on which the last call's protocol ends."""
        return self.trajectory.weights.detach()[-len(self._objectives)]

    @cached_property
    def _crossing(self) -> Tensor:
        """Weights [N, N] between neurons of different types, whose sizes sum to 1 in each row."""
        signs = self._estimate.signs
        crossing = self._estimate.mask * (signs[:, None] != signs)
        return (signs * crossing / crossing.sum(1, keepdim=True).clamp_min(1)).to(self._lengths)

    def _count_substeps(self, rule: PlasticityRule, plan: Plan) -> int:
        """Euler steps a segment. If they are too long, descent finds and exploits their error."""
        if not isinstance(rule, PolynomialRule) or rule.has_own_step or rule.has_state(self._estimate.signs):
            return 1
        settings, n = self._settings, self._estimate.n_neurons
        strongest = self._estimate.activation(plan.modes.new_full((n,), self._electrodes.high)).detach().max()
        fastest = rule.gain * rule.dt * float(strongest) ** 2  # the scale of a Hebbian change in one cycle
        wanted = math.ceil(int(plan.lengths.max()) * fastest / (settings.longest_move * rule.bound))
        affordable = min(settings.most_euler_steps, settings.most_work // n**2) // len(plan.lengths)
        return max(1, min(wanted, affordable))
