"""The best stimulation for the next cycle alone, by Adam from several starts at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from stimtrain.control.one_cycle import OneCycle, OneCycleController, backpropagate, tissue_agrees
from stimtrain.model.belief import Belief
from stimtrain.ranges import Amount, PositiveCount, checked

LEAK = 0.5  # of the gradient through synapses at zero
FINALISTS = 2  # candidates that are scored without linearisation, besides silence
SILENCE = 0  # its place among the candidates


@checked("controller")
@dataclass(eq=False)
class GreedyController(OneCycleController):
    """Minimises the task's cost and regulariser after one cycle.

    It is quick at first, but never takes a loss for a later gain, so it may stall short of the goal.
    Silence is always a candidate: nothing is applied that is predicted to do worse.

    Args:
        restarts: random starts, which descend in one batch with the last cycle's best.
        steps: Adam steps in a cycle.
        learning_rate: the first step, as a fraction of the largest amplitude. It falls linearly to 0.
        regularization: the factor on the task's regulariser.
        guard: a stimulus is probed first, and passed over if a rate is this far from the planned one.
            None does not probe.
    """

    restarts: PositiveCount = 3
    steps: PositiveCount = 15
    learning_rate: Amount = 0.25
    regularization: Amount = 0.01
    guard: Amount | None = 0.05

    _predicted_change = 0.0

    def diagnostics(self) -> dict[str, float]:
        return super().diagnostics() | {"control/predicted_change": self._predicted_change}

    def choose(self, belief: Belief) -> Tensor:
        electrodes, cycle = self.bench.electrodes, self.linearise(belief, self.regularization, leak=LEAK)
        ends = self._optimise(cycle)
        candidates = cycle.score(torch.cat([torch.full_like(ends[:1], electrodes.low), ends]))
        ranked = 1 + candidates.objective[1:].argsort(stable=True)[:FINALISTS]
        finalists = [SILENCE, *(int(k) for k in ranked if candidates.objective[k].isfinite())]
        changes, squared_steps = zip(*(cycle.exact(candidates.amplitudes[k]) for k in finalists), strict=True)
        if len(finalists) > 1:
            self.previous = candidates.amplitudes[finalists[1]].clone()
            missed = changes[1] - float(candidates.cost_change[finalists[1]])
            self.fit_curvature(missed, squared_steps[1])
        self._predicted_change, chosen = next(
            (change, k)
            for change, k in sorted(zip(changes, finalists, strict=True))
            if k == SILENCE or tissue_agrees(self.bench, candidates[k], self.guard)
        )
        return candidates.amplitudes[chosen]

    @torch.enable_grad()
    def _optimise(self, cycle: OneCycle) -> Tensor:
        """The best amplitudes [starts, E] that each start came by."""
        low, high = self.bench.electrodes.low, self.bench.electrodes.high
        amplitudes = self._starts(cycle).requires_grad_()
        # Nearly silent neurons have tiny gradients, which the default eps would swallow.
        optimiser = torch.optim.Adam([amplitudes], betas=(0.7, 0.9), eps=1e-20)
        values, now = amplitudes.detach(), cycle.score(amplitudes)
        best, lowest = values.clone(), now.objective
        for step in range(self.steps):
            optimiser.param_groups[0]["lr"] = self.learning_rate * high * (1 - step / self.steps)
            backpropagate(now.loss, amplitudes)
            assert amplitudes.grad is not None
            amplitudes.grad /= amplitudes.grad.abs().amax(1, keepdim=True).clamp_min(1e-30)
            optimiser.step()
            values.clamp_(low, high)
            now = cycle.score(amplitudes, now.rates.nan_to_num(0, 0, 0))
            best = torch.where((now.objective < lowest)[:, None], values, best)
            lowest = lowest.minimum(now.objective)
            self.trace.append(float(lowest.min()))
        return best

    def _starts(self, cycle: OneCycle) -> Tensor:
        electrodes, rng = self.bench.electrodes, self.bench.rng
        shape = (1 + self.restarts, electrodes.n_electrodes)
        # Each start drives its own share of the electrodes, and leaves the rest at threshold.
        driven = rng.random(shape) < rng.uniform(0.1, 0.9, (shape[0], 1))
        draw = driven * rng.uniform(0, electrodes.high, shape)
        starts = torch.as_tensor(draw, dtype=torch.float32, device=self.bench.device)
        if self.previous is not None:
            starts[0] = cycle.woken(self.previous)
        return starts
