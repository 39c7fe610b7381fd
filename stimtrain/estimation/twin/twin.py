"""The estimator that takes nothing in the model to be exact."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from stimtrain.errors import InputError
from stimtrain.estimation import channels, probes
from stimtrain.estimation.base import Estimator
from stimtrain.estimation.bench import Bench
from stimtrain.estimation.twin.fit import TissueFit
from stimtrain.estimation.twin.offsets import Offsets
from stimtrain.model.belief import Belief
from stimtrain.model.bursts import in_burst
from stimtrain.model.fixed_point import ROUGH
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import clip_signs
from stimtrain.randomness import stream
from stimtrain.ranges import Count, Switch, checked
from stimtrain.rig.trial import Trial

log = logging.getLogger(__name__)

MOST_NEURONS = 400  # the fit's memory is cubic in N
SHOWN = 256  # probes whose predictions are kept for the report
BLOCK, MOST_BLOCKS = 1.2, 20  # probes a channel between two fits of a survey, and the most such blocks
SURVEY_ERROR = 0.2  # a survey ends once the weights' relative error is expected to be below this
VISIBLE_SPREAD = 0.19  # of the cells' summed weights, at which counts show synapses plainly
EXCITABLE = 0.45  # a cell's mean summed weight, from which the tissue is surveyed as it is
LONGEST_PRIMING = 80  # cycles, after which it is too
PRIMING_RATE = 1.2  # this and the next are shares of the bench's top rate
EXPLORED_RATES = (0.0, 0.2, 0.4, 0.6, 0.85, 1.1, 1.4)
BOUT, EXPLORATION = 12, 24  # cycles for which each cell keeps one of those, and cycles of them in all
REVISION = 4  # cycles between updates of the fit
LASTING_PROBES, LASTING_SHARE = 48, 0.75  # if this share of the latest probes look like bursts, they are none


@dataclass
class Progress:
    """How far a twin has come. Times are in cycles of stimulation.

    Attributes:
        blocks: how many blocks of the survey under way have been fitted, or None if there is no survey.
        probes: how many have been answered since the last block.
        lacks: what the recordings cannot show yet, and `lacking_since` when.
    """

    blocks: int | None = 0
    probes: int = 0
    is_calibrated: bool = False
    lacks: Literal["synapses", "rule"] | None = None
    lacking_since: int = 0
    has_explored: bool = False
    cycles: int = 0
    revised_at: int = 0
    refitted_at: int = 0


class TwinEstimator(Estimator):
    """Fits the tissue itself to every trial so far: its cells, wiring and rule, and the electrodes' reach.

    It surveys the tissue as it finds it, and from then on follows it with a few probes a cycle. Where the
    recordings cannot show enough, `progress.lacks` says so, and it surveys again once they can.
    See docs/twin.md.

    Args:
        learn_rule: fit the form of the rule, and not only its pace.
        probes: after each cycle. Half of them are the task's inputs, if it has any.
    """

    fits_tissue = True

    @checked("estimator")
    def __init__(self, learn_rule: Switch = False, probes: Count = 4) -> None:
        super().__init__()
        self.learn_rule, self.probes = learn_rule, probes

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        n = bench.task.n_neurons
        if n > MOST_NEURONS:
            raise InputError(f"estimator=twin fits up to {MOST_NEURONS} neurons, got n_neurons={n}")
        self._start_fit(cycles=0)
        # [2, SHOWN, N]: the predicted and the recorded rates of the latest probes
        self.held_out: Tensor = nn.Buffer(torch.full((2, SHOWN, n), torch.nan))
        self.surveyed_bias: Tensor = nn.Buffer(torch.zeros(n))
        self._block = round(BLOCK * max(n, 60))  # tiny networks need as many for their curves
        self.to(bench.device)._publish()

    @property
    def survey_is_due(self) -> bool:
        return self.progress.blocks is not None

    def survey(self) -> None:
        """Probe until the wiring is clear, or too weak to show. What is already known is not asked again."""
        bench, progress = self.bench, self.progress
        while progress.blocks is not None:
            bench.progress("surveying", progress.blocks, MOST_BLOCKS)
            if progress.is_calibrated:
                self._probe(self._informative(self._block - progress.probes))
                continue
            with bench.phase("calibration"):
                self._probe(probes.calibrating(bench, 2 * self._block - progress.probes))

    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        self._take(stimulation[None], rates[None], is_probe=False)
        if self.survey_is_due:
            return
        inputs = self._inputs(self.probes // 2)
        self._probe(torch.cat([self._informative(self.probes - len(inputs)), inputs]))
        self._revise()
        if self._has_risen():
            log.warning("All cells now fire more than the twin predicts, so the tissue is surveyed afresh.")
            self._start_fit(self.progress.cycles)

    def priming_stimulus(self) -> Tensor | None:
        """High rates grow synapses that are too weak to show, and varied ones show the rule's form."""
        bench, progress, network = self.bench, self.progress, self.network
        if progress.lacks is None:
            return None
        shares = torch.full_like(network.signs, PRIMING_RATE)
        if progress.lacks == "rule":
            bout = (progress.cycles - progress.lacking_since) // BOUT
            shares = shares.new_tensor(stream(bout, "exploration").choice(EXPLORED_RATES, len(shares)))
        stimuli = probes.holding(bench, network, shares * shares.new_tensor([[1.0], [0.7], [0.4]]))
        return torch.cat([stimuli[probes.is_safe(bench, network, stimuli)], torch.zeros_like(stimuli)])[0]

    def obstacle(self) -> str | None:
        return None if self.bench.cycles() else channels.obstacle(self.bench, self.network)

    def calibrate(self, stimulation: Tensor, recorded: Tensor) -> None:
        """Only a check of the weights needs it, and then without the gains, which the fit holds."""
        if any(criterion.rests_on_estimate(self.belief()) for criterion in self.bench.criteria):
            super().calibrate(stimulation, recorded)
            self.calibration.errors.zero_()

    def condition(self, stimulation: Tensor, rates: Tensor) -> None:
        self._take(stimulation, rates, is_probe=True)

    def rest(self, seconds: float) -> None:
        if not (seconds and self.progress.is_calibrated):  # before that, it is part of the starting weights
            return
        cycles, network = seconds / self.bench.clock.cycle_seconds, self.network
        count = min(200, math.ceil(cycles if self.rule.has_state(network.signs) else cycles / 4))
        silence = network.weights.new_zeros(count, self.bench.electrodes.width)
        unread = silence.new_full((count, network.n_neurons), torch.nan)
        self._absorb(silence, unread, seconds / count, is_probe=False)

    def recall(self, trials: Iterable[Trial]) -> None:
        for trial in trials:
            if trial.kind == "stimulate" and not self.survey_is_due:
                self._revise()
            self.rest(trial.idle_seconds)
            sent, rates = (
                torch.tensor(part) for part in (trial.stimulation, trial.readings(self.network.n_neurons))
            )
            self._take(sent, rates, trial.kind != "stimulate")
        self.offsets.age(math.inf)  # the tissue may have drifted since

    def belief(self) -> Belief:
        stated, pace = self.calibration.stated.total, float(self.fit.potential.pace.mean())
        observation = Observation(stated.spread, stated.counting, stated.max_hertz)
        observation.fano, currents = self.fit.scatter.observation.fano, partial(self.offsets, self.network)
        draw, highest_rate = self.plausible_weights, self.bench.highest_rate
        return Belief(self.network, self.rule, observation, currents, draw, pace, highest_rate)

    def plausible_weights(self, count: int) -> list[Tensor]:
        """Each synapse is drawn from its own posterior."""
        weights, spread, signs = self.fit.weights()[:, :-2], self.fit.weight_variance().sqrt(), self.fit.signs
        noise = torch.as_tensor(self.bench.rng.normal(size=(count, *spread.shape))).to(spread)
        return list(clip_signs(weights + spread * noise, signs).to(self.network.weights))

    def diagnostics(self) -> Mapping[str, float | Tensor]:
        fit, network = self.fit, self.network
        predicted, recorded = self.held_out[:, self.held_out[0].isfinite().all(1)]
        drift = fit.posterior.constants[:, 0] - self.surveyed_bias
        return {
            "estimate/expected_error": self._expected_error(),
            "twin/misfit": float(fit.scatter.misfit),
            "twin/fano": float(fit.scatter.observation.fano.mean()),
            "twin/pace_excitatory": float(fit.potential.pace[0]),
            "twin/pace_inhibitory": float(fit.potential.pace[1]),
            "twin/pace_during_probes": fit.potential.during_probes,
            "twin/burst_share": fit.scatter.burst_share,
            "twin/drift": float(drift.square().mean().sqrt()),
            "twin/fading": float(fit.fading),
            "reach": network.reach,
            "bias": network.bias,
            "deaf": network.deaf,
            "predicted": predicted,
            "recorded": recorded,
        }

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.progress)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state)

    def _start_fit(self, cycles: int) -> None:
        self.fit, self.progress = TissueFit(self.bench, self.learn_rule), Progress(cycles=cycles)
        self.offsets = Offsets(self.bench.criteria[0]).to(self.bench.device)

    def _inputs(self, count: int) -> Tensor:
        """Return up to so many of the criteria's inputs, drawn at random, without those that are unsafe."""
        bench = self.bench
        inputs = torch.cat(
            [criterion.confirming_inputs.to(self.network.weights) for criterion in bench.criteria]
        )
        if self.progress.lacks or not len(inputs):
            return self.network.weights.new_zeros(0, bench.electrodes.width)
        inputs = inputs[bench.rng.permutation(len(inputs))[:count]]
        return inputs[probes.is_safe(bench, self.network, inputs)]

    def _informative(self, count: int) -> Tensor:
        """Return those of some random probes that are safe and expected to show the most."""
        bench, network = self.bench, self.network
        drawn = probes.sparse(bench, network, 2 * count)
        if not count:
            return drawn
        blank = bench.electrodes.deliver(0 * drawn[:, : bench.electrodes.n_electrodes])
        drawn = drawn.where(probes.is_safe(bench, network, drawn)[:, None], blank)
        information = self.fit.information(drawn, network.with_solver(ROUGH)(drawn))
        return drawn[information.topk(count).indices.sort().values]

    def _probe(self, stimulation: Tensor) -> None:
        if not len(stimulation):
            return
        rates = self.bench.probe(stimulation)
        if self.progress.is_calibrated:
            latest = torch.stack([self.network.with_solver(ROUGH)(stimulation), rates])
            self.held_out = torch.cat([self.held_out, latest.to(self.held_out)], 1)[:, -SHOWN:]
        self._take(stimulation, rates, is_probe=True)

    def _take(self, stimulation: Tensor, rates: Tensor, is_probe: bool) -> None:
        """Take in a trial, live or from a journal, and fit a survey's block if it ends one."""
        progress, clock = self.progress, self.bench.clock
        self._absorb(stimulation, rates, clock.seconds(not is_probe, is_probe), is_probe)
        progress.cycles += not is_probe
        if progress.blocks is not None and is_probe:
            progress.probes += int(rates.isfinite().any(1).sum())  # unanswered ones are sent again
            if progress.probes >= self._block * (1 if progress.is_calibrated else 2):
                self._fit_block()
        elif progress.blocks is None and progress.lacks and self._can_be_shown():
            progress.has_explored |= progress.lacks == "rule"
            progress.blocks, progress.lacks = 0, None

    def _absorb(self, stimulation: Tensor, rates: Tensor, seconds: float, is_probe: bool) -> None:
        rows = self.fit.rows(stimulation, rates, seconds, is_probe)
        if self.survey_is_due:
            self.fit.record.append(rows)
            return
        self.offsets.correct(self.network, rows, self.fit.scatter)
        self.offsets.age(float(rows.cycles.sum()))
        self.network = self.fit(rows)

    def _fit_block(self) -> None:
        progress, fit = self.progress, self.fit
        assert progress.blocks is not None
        if not progress.is_calibrated:
            fit.begin()
        elif progress.blocks % (1 + progress.blocks // 5) == 0:  # each costs more, and a block adds less
            fit.refit(3)
        progress.blocks, progress.probes, progress.is_calibrated = progress.blocks + 1, 0, True
        is_weak = not progress.cycles and progress.blocks > 1 and self._spread() < VISIBLE_SPREAD / 2
        is_clear = progress.blocks > 1 and self._expected_error() < SURVEY_ERROR
        if is_weak or is_clear or progress.blocks >= MOST_BLOCKS:
            fit.refit(3)
            if is_weak and not is_clear:
                progress.lacks = "synapses"
            elif self.learn_rule and not progress.has_explored:
                progress.lacks = "rule"
            progress.blocks = None
            progress.lacking_since = progress.revised_at = progress.refitted_at = progress.cycles
            self.surveyed_bias = fit.posterior.constants[:, 0].clone()
        self._publish()

    def _can_be_shown(self) -> bool:
        """Whether the cycles so far have given the tissue what the recordings lacked."""
        progress = self.progress
        waited = progress.cycles - progress.lacking_since
        if progress.lacks == "rule":
            return waited >= EXPLORATION
        # A tissue with little inhibition would ignite first, and one that hardly learns cannot be waited for.
        is_excitable = float(self.network.weights.sum(1).mean()) > EXCITABLE
        return self._spread() >= VISIBLE_SPREAD or is_excitable or waited >= LONGEST_PRIMING

    def _spread(self) -> float:
        """The standard deviation to expect of a cell's summed weights."""
        fit = self.fit
        if self.progress.lacks:  # cycles that drive all cells alike measure those sums
            return float(fit.weights()[:, :-2].sum(1)[~self.network.deaf].std())
        return float((fit.weights()[:, :-2].square() + fit.weight_variance()).sum(1).mean().sqrt())

    def _expected_error(self) -> float:
        """Of the weights between cells that stimulation reaches, relative to their norm."""
        heard = ~self.fit.network().deaf
        variance, weights = (
            part[heard][:, heard] for part in (self.fit.weight_variance(), self.fit.weights()[:, :-2])
        )
        return float((variance.sum() / (variance + weights.square()).sum().clamp_min(1e-12)).sqrt())

    def _has_risen(self) -> bool:
        """Whether all cells' firing has risen for good, too fast for the fit, which takes that for bursts."""
        predicted, recorded = self.held_out[:, -LASTING_PROBES:]
        risen = in_burst(recorded, predicted, self.fit.scatter(predicted, self.bench.clock.probe_seconds))
        is_since_survey = (self.progress.cycles - self.progress.lacking_since) * self.probes >= LASTING_PROBES
        return is_since_survey and not self.survey_is_due and bool(risen.float().mean() > LASTING_SHARE)

    def _revise(self) -> None:
        progress, fit, before = self.progress, self.fit, self.network
        if progress.cycles < progress.revised_at + REVISION:
            return
        waited = progress.cycles - progress.refitted_at
        # A fresh reading costs as much as all rows so far, so it comes ever more rarely.
        if waited >= 8 + progress.refitted_at * (0.1 if (fit.likely_signs != fit.signs).any() else 0.3):
            fit.refit(2)
            progress.refitted_at = progress.cycles
        else:
            fit.revise()
        progress.revised_at = progress.cycles
        self._publish()
        self.offsets.rebase(before, self.network)

    def _publish(self) -> None:
        self.network, self.rule = self.fit.network(), self.fit.potential.fitted_rule()
