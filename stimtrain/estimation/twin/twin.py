"""The estimator that takes nothing in the model to be exact."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from stimtrain.errors import InputError
from stimtrain.estimation import channels, probes
from stimtrain.estimation.base import Estimator
from stimtrain.estimation.bench import Bench
from stimtrain.estimation.feedback import Feedback
from stimtrain.estimation.twin import experiment
from stimtrain.estimation.twin.fit import TissueFit
from stimtrain.estimation.twin.ladder import Ladder
from stimtrain.estimation.twin.offsets import Offsets
from stimtrain.estimation.twin.record import Record
from stimtrain.model.belief import Belief
from stimtrain.model.bursts import in_burst
from stimtrain.model.fixed_point import ROUGH
from stimtrain.model.measured_rule import MeasuredRule
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import clip_signs
from stimtrain.model.rollout import advance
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
LONGEST_PRIMING = 80  # strides, after which it is too
PRIMING_RATE = 1.2  # as a share of the bench's top rate
REVISION = 4  # strides between updates of the fit
LASTING_PROBES, LASTING_SHARE = 48, 0.75  # if this share of the latest probes look like bursts, they are none


@dataclass
class Progress:
    """How far a twin has come. Times are in cycles of stimulation.

    Attributes:
        blocks: how many blocks of the survey under way have been fitted, or None if there is no survey.
        probes: how many have been answered since the last block, bout or refit.
        lacks: what the recordings cannot show yet, and `lacking_since` when.
        bouts: of the experiment on the rule so far. The present one lasts `bout_cycles` from `lacking_since`.
        reported: the quantities that have been reported to sit on a limit.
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
    bouts: int = 0
    bout_cycles: int = 1
    reported: tuple[str, ...] = ()

    @property
    def bout_has_ended(self) -> bool:
        return self.lacks == "rule" and self.cycles >= self.lacking_since + self.bout_cycles


class TwinEstimator(Estimator):
    """Fits the tissue itself to every trial so far: its cells, wiring and rule, and the electrodes' reach.

    It surveys the tissue as it finds it, and from then on follows it with a few probes a cycle. Where the
    recordings cannot show enough, `progress.lacks` says so, and it surveys again once they can.
    See docs/twin.md.

    Args:
        learn_rule: measure the rule, with no form and no pace assumed. `rule` is then a `MeasuredRule`.
        probes: after each cycle, or each 30 seconds of shorter ones. Half are the task's inputs, if any.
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
        self.ladder, self.feedback = Ladder(bench), Feedback(bench.electrodes)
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
                self._probe(self._calibrating(2 * self._block - progress.probes))

    def update(self, stimulation: Tensor, rates: Tensor) -> None:
        progress = self.progress
        self.feedback.observe(rates)
        self._take(stimulation[None], rates[None], is_probe=False)
        while progress.bout_has_ended:
            with self.bench.phase("experiment"):
                self._probe(self._informative(experiment.PROBES - progress.probes))
        if self.survey_is_due or progress.lacks == "rule" or progress.cycles % self.bench.stride:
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
        shares, factors = (
            torch.full_like(network.signs, PRIMING_RATE),
            network.signs.new_tensor([1, 0.7, 0.4]),
        )
        if progress.lacks == "rule":
            shares = (
                experiment.levels(self._measured, len(shares), progress.bouts).to(shares) / bench.top_rate
            )
        stimuli = probes.holding(bench, network, shares * factors[:, None])
        if not (is_safe := probes.is_safe(bench, network, stimuli)).any():
            return torch.zeros_like(stimuli[0])
        if progress.lacks == "rule":
            return bench.electrodes.deliver(
                self.feedback(factors[is_safe][0] * shares * bench.top_rate, network)
            )
        return stimuli[is_safe][0]

    def obstacle(self) -> str | None:
        if self.bench.cycles():
            return None
        return self.ladder.objection() or channels.obstacle(self.bench, self.network)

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
        step = 1 if self.rule.has_state(network.signs) else 4 * self.bench.stride
        count = min(200, math.ceil(cycles / step))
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
        if self.learn_rule:  # nothing is known of higher rates
            pace, highest_rate = experiment.pace(self._measured, self.bench), float(self._measured.knots[-1])
        doubts = self.fit.stand_ins(), self._draw_paces
        return Belief(self.network, self.rule, observation, currents, draw, pace, highest_rate, *doubts)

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
            **{f"twin/on_limit/{name}": float(name in fit.on_limits()) for name in self.progress.reported},
            **{f"rule_{name}": part for name, part in self.rule.named_buffers() if self.progress.bouts},
        }

    def get_extra_state(self) -> dict[str, Any]:
        return asdict(self.progress)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state)

    @property
    def _measured(self) -> MeasuredRule:
        return cast(MeasuredRule, self.rule)

    @property
    def _gentle(self) -> Bench:
        """The bench for probes, which are to leave the tissue as it is."""
        return self.bench if self.ladder.is_climbing else self.bench.up_to(self.ladder.harmless)

    def _draw_paces(self, count: int) -> Tensor:
        """They have a stream of their own, since a planner may ask for them on another thread."""
        noise = stream(self.progress.cycles, "paces").normal(size=(count, *self.network.mask.shape))
        return self.fit.posterior.draw_paces(torch.as_tensor(noise).to(self.fit.signs))

    def _start_fit(self, cycles: int) -> None:
        self.fit, self.progress = TissueFit(self.bench, self.learn_rule), Progress(cycles=cycles)
        self.waiting = Record()  # brief cycles that the fit has not read yet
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

    def _calibrating(self, count: int) -> Tensor:
        if self.ladder.is_climbing:
            return self.ladder.probes()
        # The experiment on the rule needs the curves beyond what is harmless, and a few cells can show them.
        strong = min(
            count,
            experiment.LONE_PROBES * (self.learn_rule and self.ladder.harmless < self.bench.electrodes.high),
        )
        return torch.cat([probes.calibrating(self._gentle, count - strong), probes.lone(self.bench, strong)])

    def _informative(self, count: int) -> Tensor:
        """Return those of some random probes that are safe and expected to show the most."""
        bench, network = self._gentle, self.network
        # Driving more cells makes up for a lowered amplitude, but teaches more, so only the experiment does.
        wider = self.bench.electrodes.high / bench.electrodes.high if self.progress.lacks == "rule" else 1
        drawn = probes.sparse(bench, network, 2 * count, wider)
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
        is_climbing = is_probe and self.ladder.is_climbing and not progress.is_calibrated
        if is_climbing and self.ladder(stimulation, rates):
            return  # repeats of one stimulus share their misfit, and would mislead the first fit
        self._absorb(stimulation, rates, clock.seconds(not is_probe, is_probe), is_probe)
        progress.cycles += not is_probe
        answered = int(rates.isfinite().any(1).sum()) * is_probe  # the others are sent again
        if progress.blocks is not None:
            progress.probes += answered
            if progress.probes >= self._block * (1 if progress.is_calibrated else 2):
                self._fit_block()
        elif progress.lacks == "rule":
            progress.probes += answered * progress.bout_has_ended
            if progress.probes >= experiment.PROBES:
                self._end_bout()
        elif progress.lacks and self._has_grown():
            progress.blocks, progress.probes, progress.lacks = 0, 0, None
        elif not progress.lacks:
            progress.probes += answered

    def _absorb(self, stimulation: Tensor, rates: Tensor, seconds: float, is_probe: bool) -> None:
        rows = self.fit.rows(stimulation, rates, seconds, is_probe)
        if self.survey_is_due:
            self.fit.record.append(rows)
            return
        # Brief cycles, and the blank probes between them, only carry the weights on until the next probes.
        stride, network, is_telling = self.bench.stride, self.network, is_probe and stimulation.any()
        if stride > 1 and len(rates) == 1 and len(self.waiting) < 2 * stride and not is_telling:
            if (gaps := rows.recorded.isnan()).any():
                rows.rates[gaps] = network.with_solver(ROUGH)(stimulation).to(rows.rates)[gaps]
            self.waiting.append(rows)
            held = rows.rates[0].to(network.weights), float(rows.cycles)
            network.weights, self.rule = advance(network, self.rule, *held)
            return
        self._catch_up()
        self.offsets.correct(network, rows, self.fit.scatter)
        self.offsets.age(float(rows.cycles.sum()) / stride)
        self.network = self.fit(rows)

    def _catch_up(self) -> None:
        if len(self.waiting):
            rows, self.waiting = self.waiting(self.fit.fading), Record()
            self.fit.catch_up(rows)
            self.offsets.age(float(rows.cycles.sum()) / self.bench.stride)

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
        is_brief = self.learn_rule and not progress.has_explored  # the experiment shows the wiring too
        if is_weak or is_clear or progress.blocks >= MOST_BLOCKS / (1 + 3 * is_brief):
            fit.refit(3)
            if is_weak and not is_clear:
                progress.lacks = "synapses"
            elif self.learn_rule and not progress.has_explored:
                progress.lacks = "rule"
            progress.blocks = None
            progress.lacking_since = progress.revised_at = progress.refitted_at = progress.cycles
            self.surveyed_bias = fit.posterior.constants[:, 0].clone()
        self._publish()

    def _end_bout(self) -> None:
        """Measure the rule ever more rarely, and let the next bout last as long as its pace calls for."""
        progress, fit = self.progress, self.fit
        progress.bouts, progress.probes, progress.lacking_since = progress.bouts + 1, 0, progress.cycles
        progress.has_explored = progress.bouts == experiment.BOUTS
        is_power_of_two = progress.bouts.bit_count() == 1
        for _ in range(2 if progress.has_explored else int(is_power_of_two)):
            fit.measure_rule(10)
            fit.refit(2)
            self._publish()
            progress.bout_cycles = experiment.bout_cycles(self._measured, progress.bout_cycles)
        if progress.has_explored:
            progress.lacks, progress.revised_at, progress.refitted_at = None, progress.cycles, progress.cycles

    def _has_grown(self) -> bool:
        """Whether priming has made the synapses large enough to show."""
        waited = (self.progress.cycles - self.progress.lacking_since) / self.bench.stride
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
        strides = (self.progress.cycles - self.progress.lacking_since) / self.bench.stride
        is_since_survey = strides * self.probes >= LASTING_PROBES
        return is_since_survey and not self.survey_is_due and bool(risen.float().mean() > LASTING_SHARE)

    def _revise(self) -> None:
        progress, fit, before = self.progress, self.fit, self.network
        if progress.lacks == "rule" or progress.cycles < progress.revised_at + REVISION * self.bench.stride:
            return
        self._catch_up()
        waited = progress.cycles - progress.refitted_at - 8 * self.bench.stride
        # A fresh reading costs as much as all rows so far, so it comes ever more rarely.
        is_due = waited >= progress.refitted_at * (0.1 if (fit.likely_signs != fit.signs).any() else 0.3)
        if is_due or (progress.has_explored and progress.probes >= experiment.PROBES):
            fit.measure_rule(3 * progress.has_explored)
            fit.refit(2)
            progress.refitted_at, progress.probes = progress.cycles, 0
        else:
            fit.revise()
        progress.revised_at = progress.cycles
        self._publish()
        self.offsets.rebase(before, self.network)

    def _publish(self) -> None:
        self.network, self.rule = self.fit.network(), self.fit.potential.fitted_rule()
        for name in self.fit.on_limits():
            if not self.survey_is_due and name not in self.progress.reported:
                self.progress.reported += (name,)
                advice = "" if self.learn_rule else " learn_rule=true assumes less."
                log.warning("The fitted %s sits on its limit, so the model may not suit.%s", name, advice)
