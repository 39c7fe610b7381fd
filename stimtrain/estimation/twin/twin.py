"""The estimator that takes nothing in the model to be exact."""

import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.twin import probes
from stimtrain.estimation.twin.confirmation import ResponseTest
from stimtrain.estimation.twin.fit import TissueFit
from stimtrain.estimation.twin.goal import standard_errors, tightened
from stimtrain.estimation.twin.priming import Priming
from stimtrain.estimation.twin.probes import ROUGH
from stimtrain.estimation.twin.reach import obstacle
from stimtrain.estimation.verdict import Confirmation
from stimtrain.model.calibrated import CalibratedNetwork
from stimtrain.model.plasticity import PolynomialRule
from stimtrain.rig.trial import Trial
from stimtrain.tasks.association import Association

log = logging.getLogger(__name__)

MOST_NEURONS = 400  # the fit's memory is cubic in N
CALIBRATION, BLOCK, FEWEST_NEURONS = 2.0, 1.2, 60  # probes a neuron, counting at least so many neurons
FEWEST_BLOCKS, MOST_BLOCKS, UNRESOLVED = 4, 8, 0.2  # a survey ends when so few pairs a synapse are in doubt
EXPLORED_RATES = (0.0, 0.2, 0.4, 0.6, 0.85, 1.1, 1.4)  # shares of the top rate, one for each cell in a bout
BOUTS, BOUT, LAST_BLOCKS = 2, 12, 2  # of exploration, their cycles, and the blocks of probes after them
NEAR, NEAR_REPEATS = 0.02, 3  # within this rate of the marks, each input is probed so often a cycle
FORESEEN_REPEATS = 12  # of each input, whose plasticity a plan allows for near its end
REVISION = 3  # cycles between updates of the fit
REFIT_GROWTH, REFIT_GAP = 1.3, 6  # all trials are read afresh whenever they have grown by so much
SHOWN = 256  # probes whose predictions are kept for the report


@dataclass
class Progress:
    """How far a twin has come. `probes` and `cycles` count from the start of its stage."""

    stage: Literal["calibration", "priming", "survey", "exploration", "tracking"] = "calibration"
    probes: int = 0
    cycles: int = 0
    blocks: int = 0
    explored: bool = False
    revised_at: int = 0
    refitted_at: int = 0
    obstacle: str | None = None


class TwinEstimator(Estimator):
    """Fits the tissue itself to every trial so far: its cells, its wiring and the pace of its plasticity.

    It calibrates the cells of a naive tissue, primes its synapses until they show in recordings, surveys
    them, and from then on tracks them with a few probes a cycle. To fit the rule it first explores: it holds
    the cells at different rates, since priming shows the rule at one rate only. See docs/twin.md.

    Args:
        learn_rule: fit the form of the rule, and not only its pace.
        probes: random probes a cycle while tracking, besides the task's inputs.

    Attributes:
        clearance: [patterns, outputs], how far each is predicted to be on the right side of its mark.
    """

    network: CalibratedNetwork
    held_out: Tensor  # [2, SHOWN, N]: the predicted and the recorded rates of the latest probes
    explored_rates: Tensor  # [BOUTS, N]
    checks_channels = True

    def __init__(self, learn_rule: bool = False, probes: int = 4) -> None:
        super().__init__()
        if not (type(probes) is int and probes >= 0):
            raise InputError(f"estimator.probes must be a whole number of at least 0, got {probes!r}")
        self.learn_rule, self.probes = learn_rule, probes

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        task, n = bench.task, bench.task.n_neurons
        if n > MOST_NEURONS:
            raise InputError(f"estimator=twin fits up to {MOST_NEURONS} neurons, got n_neurons={n}")
        if task.kept is not None:
            raise InputError("estimator=twin starts from a naive tissue, so it cannot keep an earlier task")
        if self.learn_rule and not isinstance(bench.rule, PolynomialRule):
            raise InputError(f"learn_rule=true needs a PolynomialRule, not {type(bench.rule).__name__}")
        self.association = task if isinstance(task, Association) else None
        self.fit, self.primer = TissueFit.of(bench, self.learn_rule), Priming(bench)
        self.progress = Progress()
        self.register_buffer("held_out", torch.full((2, SHOWN, n), torch.nan))
        rates = torch.as_tensor(bench.rng.choice(EXPLORED_RATES, (BOUTS * self.learn_rule, n)))
        self.register_buffer("explored_rates", rates.to(bench.device))
        self._publish()

    def survey(self) -> None:
        """Calibrate a naive tissue, or survey a primed one. Whatever is already known is not asked again."""
        bench, progress = self.bench, self.progress
        with bench.phase(progress.stage):
            if progress.stage == "calibration":
                self.probe(probes.calibrating(bench, self._per_neuron(CALIBRATION) - progress.probes))
            while progress.stage == "survey":
                bench.progress("surveying", progress.blocks, MOST_BLOCKS)
                chosen = probes.sparse(bench, self.network, self._per_neuron(BLOCK))
                self.probe(chosen)
                if not len(chosen):  # none was safe, so a better fit must come from what there is
                    self._fit_block()

    @property
    def survey_is_due(self) -> bool:
        return self.progress.stage in ("calibration", "survey")

    def stuck_channels(self) -> dict[int, float]:
        stuck = self.fit.stuck
        return {channel: float(stuck[channel]) for channel in stuck.isfinite().nonzero().flatten().tolist()}

    def priming(self) -> Tensor | None:
        stage, bout = self.progress.stage, self.progress.cycles // BOUT
        if stage == "exploration":
            return probes.graded(self.bench, self.network, self.explored_rates[bout])
        return self.primer.stimulation if stage == "priming" else None

    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        self._take(stimulation[None], rates[None], is_probe=False)
        if not self._is_following:
            return
        bench, is_near = self.bench, self.shortfall < NEAR
        inputs = probes.safe(bench, self.network, bench.task.probed_inputs.to(stimulation))
        repeats = NEAR_REPEATS if is_near else self.progress.cycles % 2
        random = probes.sparse(bench, self.network, self.probes // 2 if is_near else self.probes)
        self.probe(torch.cat([random, self._shuffled(inputs, repeats)]))
        self._revise()

    def confirmation(self, present: Callable[[Tensor], Tensor]) -> Confirmation | None:
        return ResponseTest(self, self.association) if self.association else None

    def present(self, repeats: int) -> None:
        """Record the responses to each of the task's inputs so many more times."""
        self.probe(self._shuffled(self.bench.task.probed_inputs.to(self.network.weights), repeats))
        self._publish(pool=True)

    def recall(self, trials: Iterable[Trial]) -> None:
        for trial in trials:
            if trial.kind == "stimulate" and self._is_following:
                self._revise()
            sent = torch.tensor(trial.stimulation, device=self.bench.device)
            rates = torch.full_like(sent, torch.nan) if trial.rates is None else sent.new_tensor(trial.rates)
            self._take(sent, rates, trial.kind == "probe")
        self.fit.forget_responses()  # the tissue may have drifted since, so they prove nothing now
        self._publish()

    def plausible_weights(self, count: int) -> list[Tensor]:
        return [draw.to(self.network.weights) for draw in self.fit.draw_weights(count, self.bench.rng)]

    def diagnostics(self) -> Mapping[str, float | Tensor]:
        predicted, recorded = self.held_out[:, self.held_out.isfinite().all(2).all(0)]
        network = self.network
        cells = {"reach": network.reach, "bias": network.bias, "deaf": network.deaf}
        return self.fit.diagnostics() | cells | {"predicted": predicted, "recorded": recorded}

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.progress)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._publish()

    @property
    def shortfall(self) -> float:
        """By how much the worst output is predicted to miss its mark."""
        return -float(self.clearance.min())

    @property
    def _is_following(self) -> bool:
        """Whether each trial is fitted as it comes."""
        return self.progress.stage in ("exploration", "tracking")

    def _per_neuron(self, count: float) -> int:
        return round(count * max(self.bench.task.n_neurons, FEWEST_NEURONS))

    def _shuffled(self, inputs: Tensor, repeats: int) -> Tensor:
        """In a random order, so that a response which depends on the input before it shows."""
        return inputs.repeat(repeats, 1)[self.bench.rng.permutation(repeats * len(inputs))]

    def probe(self, stimulation: Tensor) -> Tensor:
        """Send the probes [count, N] and take them in. Returns the recorded rates."""
        if not len(stimulation):
            return stimulation
        rates = self.bench.probe(stimulation)
        if self.progress.stage != "calibration":
            latest = torch.stack([self.network.with_solver(ROUGH)(stimulation), rates]).to(self.held_out)
            self.held_out = torch.cat([self.held_out, latest], 1)[:, -SHOWN:]
        self._take(stimulation, rates, is_probe=True)
        return rates

    def _take(self, stimulation: Tensor, rates: Tensor, is_probe: bool) -> None:
        """Take in a trial, and move on if it ends a stage. A journal is replayed through here too."""
        progress, rows = self.progress, self.fit.rows(stimulation, rates, is_probe, self.bench.clock)
        progress.probes += int(rates.isfinite().all(1).sum()) * is_probe  # unanswered ones are sent again
        progress.cycles += not is_probe
        if self._is_following:
            self.fit(rows)
            if progress.stage == "exploration" and progress.cycles >= BOUTS * BOUT:
                progress.explored = True
                self._enter("survey")
            return
        self.fit.recordings.append(rows)
        if progress.stage == "calibration" and progress.probes >= self._per_neuron(CALIBRATION):
            self._calibrate()
        elif progress.stage == "priming" and not is_probe:
            self.primer(stimulation[0], rates[0], self.network)
            if self.primer.is_done:
                self.fit.guess_pace(self.primer.spread)
                self._enter("survey")
        elif progress.stage == "survey" and progress.probes > (progress.blocks + 0.5) * self._per_neuron(
            BLOCK
        ):
            self._fit_block()

    def _enter(self, stage: Any) -> None:
        progress = self.progress
        progress.stage = stage
        progress.probes = progress.cycles = progress.blocks = progress.revised_at = progress.refitted_at = 0

    def _calibrate(self) -> None:
        self.fit.find_stuck()
        for channel, reading in self.stuck_channels().items():
            log.warning("Recording channel %d reads a constant %.2g, and is left out.", channel, reading)
        self.fit.calibrate()
        self._enter("priming")
        self._publish()
        if deaf := self.network.deaf.nonzero().flatten().tolist():
            log.info("Deaf cells or dead channels, which do not answer to stimulation: %s.", str(deaf)[1:-1])
        if self.association:
            self.progress.obstacle = obstacle(self.bench, self.association, self.network)

    def _fit_block(self) -> None:
        progress = self.progress
        progress.blocks += 1
        if progress.explored:
            self.fit.survey(is_first=False, shared=True)
            is_over = progress.blocks >= LAST_BLOCKS
        else:
            self.fit.survey(is_first=progress.blocks == 1, shared=progress.blocks > FEWEST_BLOCKS)
            fewest = FEWEST_BLOCKS if self.bench.noise.counting else FEWEST_BLOCKS // 2
            is_resolved = progress.blocks >= fewest and self.fit.posterior.wiring.unresolved < UNRESOLVED
            is_over = is_resolved or progress.blocks >= MOST_BLOCKS
        if is_over:
            self.fit.conclude_survey()
            self._enter("exploration" if self.learn_rule and not progress.explored else "tracking")
        self._publish()

    def _revise(self) -> None:
        progress, cycles = self.progress, self.progress.cycles
        is_overdue = cycles >= REFIT_GROWTH * progress.refitted_at + REFIT_GAP
        if is_overdue or (self.fit.types_changed and cycles > progress.refitted_at + REVISION):
            self.fit.refit(2)
            progress.refitted_at = progress.revised_at = cycles
        elif cycles >= progress.revised_at + REVISION:
            self.fit.revise(cycles - progress.revised_at)
            progress.revised_at = cycles
        self._publish(pool=self.shortfall < 2 * NEAR or progress.revised_at == cycles)

    def _publish(self, pool: bool = False) -> None:
        """Make `network`, `rule` and `goal` agree with the fit. With `pool`, weigh the responses first."""
        bench, fit, task = self.bench, self.fit, self.association
        self.network = network = fit.network().to(bench.device)
        self.rule = fit.potential.fitted_rule().to(bench.device)
        currents = network.currents(bench.task.inputs.to(network.weights))
        if task is None:
            self.goal = bench.task.in_currents(currents, network.activation)
            self.clearance = torch.tensor([[-torch.inf]])
            return
        if pool:
            fit.pool_responses(bench.clock.probe_seconds, task.pass_marks)
        corrected = currents + fit.responses.offsets.to(currents)
        rates = ROUGH(network.weights, corrected, network.activation).rates
        self.clearance = task.clearance(rates[:, task.outputs]).float().cpu()
        errors = standard_errors(task, fit.noise, bench.clock.probe_seconds)
        self.goal = tightened(task, network, corrected, errors, self._taught_by_test(currents, rates))
        self.goal.highest_rate = probes.highest_rate(bench)
        self.goal.horizon = max(1, round(task.horizon / float(fit.potential.pace.mean())))

    def _taught_by_test(self, currents: Tensor, rates: Tensor) -> Tensor:
        """Return how testing inputs of these `currents` and `rates` changes the recurrent currents."""
        network, clock = self.network, self.bench.clock
        if self.shortfall > NEAR or not self.bench.noise.counting:
            return torch.zeros_like(rates)
        cycles = (
            self.fit.potential.during_probes * clock.seconds(probes=FORESEEN_REPEATS) / clock.cycle_seconds
        )
        change = cycles * (self.rule.change(network.weights, rates, network.signs) * network.mask).sum(0)
        later = network.weights + change
        before, after = (
            ROUGH(weights, currents, network.activation, rates).rates @ weights.T
            for weights in (network.weights, later)
        )
        return after - before
