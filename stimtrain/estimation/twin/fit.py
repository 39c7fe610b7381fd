"""Fits a calibrated network, and the pace of its plasticity, to every trial so far."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from stimtrain.estimation.base import Bench
from stimtrain.estimation.twin.likelihood import RecordingNoise
from stimtrain.estimation.twin.posterior import Posterior
from stimtrain.estimation.twin.potential import PACE_RANGE, PotentialSynapses, with_unseen
from stimtrain.estimation.twin.prior import DENSITY
from stimtrain.estimation.twin.probes import top_rate
from stimtrain.estimation.twin.reading import Reader, Reading
from stimtrain.estimation.twin.recordings import Recordings, Rows
from stimtrain.estimation.twin.responses import RecentResponses
from stimtrain.model.activation import Activation
from stimtrain.model.calibrated import CalibratedNetwork
from stimtrain.rig.clock import Clock
from stimtrain.tasks.association import Association

MEMORY = 0.998  # of evidence, per cycle: synapses slowly stray from their potential sizes
CHUNK = 2_000_000  # rows times N^2 that are read at once
LEAST_EXISTENCE = 0.05


class Moment(NamedTuple):
    """The potential synapses during an epoch of so many `rows`."""

    rows: int
    sizes: Tensor
    sensitivity: Tensor


class TissueFit(nn.Module):
    """Calling it takes in new rows. `revise` then updates the fit, and `refit` reads all rows afresh.

    Recordings are read through the fit so far, so that early ones deserve another reading now and then.

    Attributes:
        stuck: [N], the constant that a stuck channel reads, and NaN for the others. Its cell counts as
            silent, and whatever it does as the work of unseen neurons.
    """

    stuck: Tensor

    def __init__(
        self,
        potential: PotentialSynapses,
        noise: RecordingNoise,
        responses: RecentResponses,
        activation: Activation,
    ) -> None:
        super().__init__()
        self.potential, self.noise, self.responses = potential, noise, responses
        self.posterior = Posterior(potential, activation)
        self.recordings = Recordings()
        self.register_buffer("stuck", torch.full_like(self.signs, torch.nan))

    @classmethod
    def of(cls, bench: Bench, learn_rule: bool) -> "TissueFit":
        task, cells = bench.task, torch.arange(bench.task.n_neurons)
        return cls(
            PotentialSynapses(task.n_neurons, bench.rule, top_rate(bench), learn_rule),
            RecordingNoise(bench.noise, bench.clock.max_hertz),
            RecentResponses(task.inputs, cells[task.outputs] if isinstance(task, Association) else cells[:0]),
            task.physics.activation,
        )

    @property
    def signs(self) -> Tensor:
        return self.potential.signs[:-2]

    @property
    def types_changed(self) -> bool:
        return bool((self._likely_signs() != self.signs).any())

    def rows(self, stimulation: Tensor, rates: Tensor, is_probe: bool, clock: Clock) -> Rows:
        """Return a trial of `stimulation` and `rates` [rows, N] in the form that the fit takes."""
        sent, count = stimulation.float().cpu(), len(stimulation)
        recorded = rates.float().cpu().masked_fill(self.stuck.isfinite(), 0)
        same = torch.cat([torch.ones(count, 1).bool(), (sent[:, None] == self.responses.inputs).all(2)], 1)
        pattern = (same * torch.arange(same.shape[1])).amax(1) - 1
        return Rows(
            sent,
            recorded,
            recorded.nan_to_num(0),
            torch.full((count, 1), float(clock.probe_seconds if is_probe else clock.cycle_seconds)),
            torch.full((count,), clock.seconds(probes=1) / clock.cycle_seconds if is_probe else 1.0),
            torch.full((count,), is_probe),
            pattern if is_probe else torch.full_like(pattern, -1),
        )

    def find_stuck(self) -> None:
        """Leave out the channels that have read one constant above 0 all along."""
        rows = self.recordings.rows()
        answered = rows.recorded[rows.recorded.isfinite().all(1)]
        is_stuck = (answered == answered[:1]).all(0) & (answered > 0).any(0)
        self.stuck = answered.mean(0).where(is_stuck, torch.nan)
        rows.recorded[:, is_stuck] = rows.rates[:, is_stuck] = 0

    def calibrate(self) -> None:
        """Fit the cells of a naive tissue, trusting the predictions more at each reading (annealing)."""
        for spread in (0.02, 0.01, 0.005, 0.0, 0.0):
            self.refit(3, spread)

    def guess_pace(self, spread: float) -> None:
        """Set the pace at which priming would have given the cells' recurrent gains this `spread`."""
        self.refit(1, 0.04)
        growth = float(self.potential.sizes.mean() - self.potential.constants[-1])
        if growth > 1e-3 and spread > 0:
            size = spread / math.sqrt(len(self.signs) * DENSITY * (1 - DENSITY))
            self.potential.rescale(min(max(size / growth, PACE_RANGE[0]), PACE_RANGE[1]))

    def survey(self, is_first: bool, shared: bool) -> None:
        """Fit after a block of a survey's probes, while the synapses are still in doubt."""
        for spread in (0.02, None) if is_first else (None,):
            self.refit(4, spread, shared)

    def conclude_survey(self) -> None:
        for _ in range(3):
            self.refit(4, None)

    def forward(self, rows: Rows) -> None:
        """Take in `rows`, whose `rates` are filled in here."""
        for epoch in rows.epochs():
            sizes = self.potential.sizes[None, :-2].expand(len(epoch.rates), -1, -1)
            reading = Reader(self.posterior, self.noise, epoch, sizes, None).read()
            epoch.rates.copy_(reading.rates)
            if not epoch.is_probe.all() or not self.noise.counting:
                self.noise.refit_misfit(
                    reading.errors, 1 / reading.precision.clamp_min(1e-3) + reading.uncertainty
                )
            self._add(reading, [self._advance(epoch)], reading.precision)
        self.recordings.append(rows)

    def revise(self, cycles: float, rounds: int = 1, shared: bool = True) -> None:
        """Update the fit, `cycles` after it last was. Only if `shared` do the rule's constants move."""
        self.posterior.forget(MEMORY**cycles)
        self.posterior(self.potential, rounds, shared)
        self.posterior.multipliers.fill_diagonal_(0)

    def refit(self, rounds: int, spread: float | None = 0.0, shared: bool = True) -> None:
        """Read all rows afresh, taking predicted currents to be off by `spread`, or as the fit says."""
        rows, n = self.recordings.rows(), len(self.signs)
        self.potential.restart(self._likely_signs())
        self.posterior.restart()
        self.responses.clear()
        weights = MEMORY ** (rows.cycles * ~rows.is_probe).flip(0).cumsum(0).flip(0)
        start, stop, pending = 0, 0, []
        for epoch in rows.epochs():
            pending.append(self._advance(epoch))
            stop += len(epoch.rates)
            if (stop - start) * n**2 >= CHUNK or stop == len(weights):
                self._reread(rows.part(start, stop), pending, weights[start:stop], spread)
                start, pending = stop, []
        self.noise.refit_fano()
        self.revise(0, rounds, shared)

    def network(self) -> CalibratedNetwork:
        """The tissue as it is now, in float64."""
        posterior, n = self.posterior, len(self.signs)
        factors = self._factors()
        weights = factors * self.potential.sizes[:n, :n] * self.signs
        return CalibratedNetwork(
            weights.double(),
            factors * self.potential.column_pace(),
            self.signs,
            posterior.activation(),
            posterior.reach(),
            self.bias(self.potential.sizes[:-2]),
        )

    def pool_responses(self, seconds: float, marks: Tensor) -> None:
        """Pool the recent recordings of the inputs, of so many `seconds` each: see `RecentResponses`."""
        posterior, responses = self.posterior, self.responses
        sizes = torch.cat([self.potential.sizes[None, :-2], responses.sizes])
        weights = self._factors() * self.signs * sizes[..., :-2]
        given = responses.inputs @ posterior.reach().T + self.bias(sizes)[:, None]
        variance = partial(self.noise, seconds=torch.tensor(seconds))
        responses(weights, given, posterior.activation(), variance, marks.float())

    def forget_responses(self) -> None:
        """Let no recording so far count as a recent response."""
        if len(self.recordings):
            self.recordings.rows().pattern.fill_(-1)
        self.responses.clear()

    def draw_weights(self, count: int, rng: np.random.Generator) -> Tensor:
        """Return weights [count, N, N] drawn from the posterior of each synapse on its own."""
        n = len(self.signs)
        spread = self.posterior.covariance.diagonal(dim1=1, dim2=2)[:, :n].sqrt().fill_diagonal_(0)
        factors = self._factors() + spread * torch.as_tensor(rng.normal(size=(count, n, n)))
        return factors.relu() * self.potential.sizes[:n, :n] * self.signs

    def diagnostics(self) -> dict[str, float]:
        potential, wiring = self.potential, self.posterior.wiring
        return {
            "twin/unresolved": wiring.unresolved,
            "twin/misfit": float(self.noise.misfit),
            "twin/fano": float(self.noise.fano.mean()),
            "twin/pace_excitatory": float(potential.pace[0]),
            "twin/pace_inhibitory": float(potential.pace[1]),
            "twin/pace_during_probes": potential.during_probes,
        }

    def _factors(self) -> Tensor:
        """[N, N], each synapse's size over its potential size; 0 where it is unlikely or ill-signed."""
        likely = self.posterior.wiring.existence.sum(0) > LEAST_EXISTENCE
        return (self.posterior.multipliers[:, :-2] * self.signs).relu() * likely

    def bias(self, sizes: Tensor) -> Tensor:
        """[..., N], with the current from unseen neurons, at the potential `sizes` [..., N, N + 2]."""
        return self.posterior.bias + (sizes * self.posterior.multipliers) @ with_unseen(self.signs * 0)

    def _likely_signs(self) -> Tensor:
        chance = self.posterior.wiring.inhibitory
        return torch.where((chance - 0.5).abs() > 0.2, (0.5 - chance).sign(), self.signs)

    def _advance(self, epoch: Rows) -> Moment:
        moment = Moment(len(epoch.rates), self.potential.sizes[:-2], self.potential.sensitivity[:, :-2])
        self.responses.note(epoch, moment.sizes)
        self.potential(epoch.rates, epoch.cycles, epoch.is_probe)
        return moment

    def _reread(self, rows: Rows, moments: list[Moment], weights: Tensor, spread: float | None) -> None:
        sizes = torch.cat([moment.sizes.expand(moment.rows, -1, -1) for moment in moments])
        reading = Reader(self.posterior, self.noise, rows, sizes, spread).read()
        rows.rates.copy_(reading.rates)
        self._add(reading, moments, reading.precision * weights[:, None])
        self.posterior.screen(rows.stimulation, reading.errors, reading.precision)
        curve, errors = reading.curve, rows.recorded - reading.curve.rate
        self.noise.count(errors, curve.rate, rows.seconds, curve.scatter)

    def _add(self, reading: Reading, moments: list[Moment], precision: Tensor) -> None:
        multipliers, rates = (
            self.posterior.certain_multipliers(),
            reading.rates.split([m.rows for m in moments]),
        )
        shared = [
            self.potential.regressors(m.sensitivity * multipliers, r)
            for m, r in zip(moments, rates, strict=True)
        ]
        self.posterior.add(
            torch.cat([reading.regressors, torch.cat(shared, 1)], 2), reading.currents, precision
        )
