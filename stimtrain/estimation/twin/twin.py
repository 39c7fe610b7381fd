"""The estimator that takes nothing in the model to be exact."""

import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from itertools import groupby
from typing import Any, Literal

import torch
from torch import Tensor

from stimtrain.errors import InputError
from stimtrain.estimation.base import Bench, Estimator
from stimtrain.estimation.twin import probes
from stimtrain.estimation.twin.fit import TissueFit
from stimtrain.estimation.twin.responses import Offsets
from stimtrain.estimation.twin.settings import TwinSettings
from stimtrain.model.belief import Belief
from stimtrain.model.network import Network
from stimtrain.model.observation import Observation
from stimtrain.model.plasticity import PolynomialRule
from stimtrain.rig.trial import Trial
from stimtrain.tasks.base import Task
from stimtrain.tasks.classification import Classification

log = logging.getLogger(__name__)

MOST_NEURONS = 400  # the fit's memory is cubic in N
SHOWN = 256  # probes whose predictions are kept for the report


@dataclass
class Progress:
    """How far a twin has come. Times are in cycles of stimulation.

    Attributes:
        blocks: how many blocks of the survey under way have been fitted, or None if there is no survey.
        probes: how many have been answered since the last block.
        lacks: what the recordings cannot show yet, and `lacking_since` when.
        resting_rate: the cells' mean rate with no stimulation, as the survey before training found it.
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
    resting_rate: float = math.inf


class TwinEstimator(Estimator):
    """Fits the tissue itself to every trial so far: its cells, wiring and rule, and the electrodes' reach.

    It surveys the tissue as it finds it, and from then on follows it with a few probes a cycle. Where the
    recordings cannot show enough, `progress.lacks` says so, and it surveys again once they can.
    See docs/twin.md.

    Args:
        learn_rule: fit the form of the rule, and not only its pace.
        probes: after each cycle. Half of them are the task's inputs, if it has any.
    """

    network: Network
    held_out: Tensor  # [2, SHOWN, N]: the predicted and the recorded rates of the latest probes
    surveyed_bias: Tensor
    checks_channels = handles_gaps = learns_reach = True

    def __init__(
        self, learn_rule: bool = False, probes: int = 4, settings: TwinSettings | None = None
    ) -> None:
        super().__init__()
        if not (type(probes) is int and probes >= 0):
            raise InputError(f"estimator.probes must be a whole number of at least 0, got {probes!r}")
        self.learn_rule, self.probes, self.settings = learn_rule, probes, settings or TwinSettings()

    def attach(self, bench: Bench) -> None:
        super().attach(bench)
        task, n = bench.task, bench.task.n_neurons
        if n > MOST_NEURONS:
            raise InputError(f"estimator=twin fits up to {MOST_NEURONS} neurons, got n_neurons={n}")
        if self.learn_rule and not isinstance(bench.rule, PolynomialRule):
            raise InputError(f"learn_rule=true needs a PolynomialRule, not {type(bench.rule).__name__}")
        self.fit, self.progress = TissueFit(bench, self.learn_rule, self.settings), Progress()
        self._judged = task.on_rows(task.sample) if isinstance(task, Classification) else task
        self.offsets = Offsets(self._judged, self.settings.input_error)
        self.register_buffer("held_out", torch.full((2, SHOWN, n), torch.nan))
        self.register_buffer("surveyed_bias", torch.zeros(n))
        self._block = round(self.settings.block * max(n, 60))  # tiny networks need as many for their curves
        self.to(bench.device)._publish()

    @property
    def observation(self) -> Observation:
        """How rates become readings, with the Fano factor that the recordings show."""
        return self.fit.scatter.observation

    @property
    def survey_is_due(self) -> bool:
        return self.progress.blocks is not None

    def survey(self) -> None:
        """Probe until the wiring is clear, or too weak to show. What is already known is not asked again."""
        bench, progress = self.bench, self.progress
        while progress.blocks is not None:
            bench.progress("surveying", progress.blocks, self.settings.most_blocks)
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
            self._take(sent, rates, trial.kind == "probe")
        self.offsets.age(math.inf)  # the tissue may have drifted since

    def belief(self) -> Belief:
        currents, pace = partial(self.offsets.currents, self.network), float(self.fit.potential.pace.mean())
        return Belief(
            self.network,
            self.rule,
            self.observation,
            currents,
            self.plausible_weights,
            pace,
            self.bench.highest_rate,
        )

    def seen_task(self) -> Task:
        if not len(self.offsets.inputs):
            return super().seen_task()
        return self._judged.in_currents(self.offsets(self.network), self.network.activation)

    def plausible_weights(self, count: int) -> list[Tensor]:
        return [draw.to(self.network.weights) for draw in self.fit.draw_weights(count, self.bench.rng)]

    def diagnostics(self) -> Mapping[str, float | Tensor]:
        fit, network = self.fit, self.network
        predicted, recorded = self.held_out[:, self.held_out[0].isfinite().all(1)]
        drift = fit.posterior.constants[:, 0] - self.surveyed_bias
        return {
            "estimate/expected_error": self._expected_error(),
            "twin/misfit": float(fit.scatter.misfit),
            "twin/fano": float(self.observation.fano.mean()),
            "twin/pace_excitatory": float(fit.potential.pace[0]),
            "twin/pace_inhibitory": float(fit.potential.pace[1]),
            "twin/pace_during_probes": fit.potential.during_probes,
            "twin/burst_share": fit.scatter.burst_share,
            "twin/drift": float(drift.square().mean().sqrt()),
            "twin/fading": float(fit.fading),
        } | {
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

    def restore(self, state: dict[str, Any]) -> None:
        if "fit.recordings._extra_state" not in state:
            super().restore(state)
            self._publish()
            return
        # Format 2 held a fit of another form, but also every row, from which this one is made.
        sent, recorded, *_, is_probe, _ = state["fit.recordings._extra_state"] or [torch.zeros(0)] * 7
        trials = []
        for probed, members in groupby(range(len(sent)), key=lambda row: bool(is_probe[row])):
            for rows in torch.tensor(list(members)).split(self._block if probed else 1):
                stimulation, rates = (part[rows].double().numpy(force=True) for part in (sent, recorded))
                trials.append(Trial("probe" if probed else "stimulate", stimulation, rates, 0.0))
        self.recall(trials)

    def _inputs(self, count: int) -> Tensor:
        """Return up to so many of the task's inputs, drawn at random, without those that are unsafe."""
        bench, task = self.bench, self.bench.task
        inputs = task.confirming_inputs if isinstance(task, Classification) else task.probed_inputs
        inputs = inputs.to(self.network.weights)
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
        drawn = drawn.where(
            probes.is_safe(bench, network, drawn)[:, None],
            bench.electrodes.deliver(0 * drawn[:, : bench.electrodes.n_electrodes]),
        )
        information = self.fit.information(drawn, network.with_solver(probes.ROUGH)(drawn))
        return drawn[information.topk(count).indices.sort().values]

    def _probe(self, stimulation: Tensor) -> None:
        if not len(stimulation):
            return
        rates = self.bench.probe(stimulation)
        if self.progress.is_calibrated:
            latest = torch.stack([self.network.with_solver(probes.ROUGH)(stimulation), rates]).to(
                self.held_out
            )
            self.held_out = torch.cat([self.held_out, latest], 1)[:, -SHOWN:]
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
        progress, fit, settings = self.progress, self.fit, self.settings
        assert progress.blocks is not None
        if not progress.is_calibrated:
            fit.begin()
        elif progress.blocks % (1 + progress.blocks // 5) == 0:  # each costs more, and a block adds less
            fit.refit(3)
        progress.blocks, progress.probes, progress.is_calibrated = progress.blocks + 1, 0, True
        is_weak = not progress.cycles and progress.blocks > 1 and self._spread() < settings.visible_spread / 2
        is_clear = progress.blocks > 1 and self._expected_error() < settings.survey_error
        if is_weak or is_clear or progress.blocks >= settings.most_blocks:
            fit.refit(3)
            if is_weak and not is_clear:
                progress.lacks = "synapses"
            elif self.learn_rule and not progress.has_explored:
                progress.lacks = "rule"
            progress.blocks = None
            progress.lacking_since = progress.revised_at = progress.refitted_at = progress.cycles
            self.surveyed_bias = fit.posterior.constants[:, 0].clone()
            if not progress.lacks:
                progress.resting_rate = min(
                    progress.resting_rate, probes.resting_rate(self.bench, fit.network())
                )
        self._publish()

    def _can_be_shown(self) -> bool:
        """Whether the cycles so far have given the tissue what the recordings lacked."""
        progress, settings = self.progress, self.settings
        waited = progress.cycles - progress.lacking_since
        if progress.lacks == "rule":
            return waited >= settings.exploration
        # A tissue with little inhibition would ignite first, and one that hardly learns cannot be waited for.
        is_excitable = float(self.network.weights.sum(1).mean()) > settings.excitable
        return self._spread() >= settings.visible_spread or is_excitable or waited >= settings.longest_wait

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

    def _revise(self) -> None:
        progress, fit, before = self.progress, self.fit, self.network
        if progress.cycles < progress.revised_at + self.settings.revision:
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
