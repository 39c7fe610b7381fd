"""Fits a calibrated network, and its plasticity, to every trial so far."""

import math

import torch
from torch import Tensor, nn

from stimtrain.estimation.bench import Bench
from stimtrain.estimation.twin.curve import usual_curve
from stimtrain.estimation.twin.measurement import RuleMeasurement, Synapses
from stimtrain.estimation.twin.posterior import Posterior
from stimtrain.estimation.twin.potential import DRIVEN_RATE, UNSEEN_RATE, PotentialSynapses, with_unseen
from stimtrain.estimation.twin.reading import Epoch, Linearised, Reader, Reading, synaptic_regressors
from stimtrain.estimation.twin.record import Record, Rows
from stimtrain.estimation.twin.scatter import Scatter
from stimtrain.model.belief import StandIns
from stimtrain.model.network import Network

MEMORY = 0.998  # of evidence, per stride, since synapses slowly stray from the rule
DRIFT = 0.012  # the current by which a threshold, or the input from unseen cells, may wander in an hour
BURST_SECONDS = 0.3  # how long a network burst lasts, which a count of spikes cannot show
ELECTRODES_A_CELL = 12  # the most whose reach is fitted at a time
FAINT = 0.02  # a known reach below this is left to the recordings
PAUSE_SPREAD = 0.05  # plasticity goes on in probes, unless they show otherwise: misfit mimics a weak pause
SMALL = 0.05  # the size of a synapse at which its weight and its multiplier say as much of its scale
PACES = (0.05, 20.0)  # the limits of the fitted pace
MEASURED_RATE = 1.8  # a rule is measured up to so many top rates
CYCLE_ERROR = 0.2  # of a cell's synaptic input in a cycle, under a rule that may change it meanwhile
CHUNK = 1_200_000  # rows times N^2 that are read at once


class TissueFit(nn.Module):
    """Calling it takes in new rows and returns the estimate. `revise` updates the fit; `refit` starts over.

    Recordings are read through the fit so far, so that early ones deserve another reading now and then.

    Attributes:
        fading: the share of its strength that stimulation loses in an hour, as when an opsin bleaches.
        cycles: the time that the rows so far took, and the time up to which the evidence has been aged.
    """

    def __init__(self, bench: Bench, learn_rule: bool) -> None:
        super().__init__()
        n, electrodes = bench.task.n_neurons, bench.electrodes
        self._clock, self._by_cell = bench.clock, electrodes.count is None
        self._known_reach = electrodes.known_reach
        self._stride, self.measurement = bench.stride, None
        if learn_rule:
            highest = min(MEASURED_RATE * bench.top_rate, 0.7 * (bench.limits.rate or math.inf))
            self.measurement = RuleMeasurement(bench.rule, highest, bench.clock.cycle_seconds)
        rule = self.measurement.rule() if self.measurement else bench.rule
        self.potential = PotentialSynapses(n, rule, UNSEEN_RATE if self._by_cell else DRIVEN_RATE)
        shared, activation = len(self.potential.constants) + 1, bench.task.physics.activation
        self.posterior = Posterior(n, electrodes.width, ELECTRODES_A_CELL, shared, activation)
        if learn_rule:  # spiking cells may hardly saturate
            self.posterior.limits[0, 1] /= 5
        self.scatter, self.record = Scatter(bench.observation, bench.noise.stimulation, n), Record()
        self.fading: Tensor = nn.Buffer(torch.tensor(0.0))
        self.cycles: Tensor = nn.Buffer(torch.zeros(2))
        self.to(bench.device)

    @property
    def signs(self) -> Tensor:
        return self.potential.signs[:-2]

    @property
    def likely_signs(self) -> Tensor:
        chance = self.posterior.wiring.inhibitory
        return torch.where((chance - 0.5).abs() > 0.2, (0.5 - chance).sign(), self.signs)

    def rows(self, stimulation: Tensor, rates: Tensor, seconds: float, is_probe: bool) -> Rows:
        """Return `stimulation` [rows, E] that evoked `rates` [rows, N], each held for so many `seconds`."""
        sent, recorded, clock = stimulation.to(self.fading), rates.to(self.fading), self._clock
        ones = sent.new_ones(len(sent))
        counted = ones[:, None] * (clock.probe_seconds if is_probe else clock.cycle_seconds)
        held = ones * seconds / clock.cycle_seconds
        return Rows(sent, recorded, recorded.nan_to_num(0), counted, held, (ones * is_probe).bool())

    def forward(self, rows: Rows) -> Network:
        for part in rows.epochs(self._stride):
            epoch = self._epoch(len(part.rates))
            reading = self._read(part, [epoch], 0.0)
            # Brief counts say too little of the misfit.
            if not (part.is_probe.all() and self.scatter.observation.counting):
                variance = 1 / reading.precision.clamp_min(1e-3) + reading.uncertainty
                self.scatter.refit_misfit(reading.errors, variance)
            self._advance(part)
        self.record.append(rows)
        return self.network()

    def catch_up(self, rows: Rows) -> None:
        """Take in many brief cycles together, which is far cheaper than one by one."""
        self._follow(rows, 0.0)
        self.record.append(rows)

    def measure_rule(self, steps: int) -> None:
        """Fit the rule to the readings so far, if it is to be measured. A `refit` must follow."""
        if self.measurement and steps:
            rows, posterior, signs = self.record(self.fading), self.posterior, self.signs
            hours = self._hours(torch.ones(())) * rows.cycles.cumsum(0)[:, None]
            sent = rows.stimulation * (-self.fading * hours).exp()
            unseen = self.weights() @ with_unseen(0 * signs, self.potential.unseen_rate)
            given = sent @ posterior.reach().T + posterior.constants[:, 0] + unseen
            pace, fastest = self.potential.by_type(self.potential.pace), self.measurement.fastest
            starts, multipliers = (
                part[:, :-2] * signs for part in (posterior.starts, posterior.multipliers * pace)
            )
            sizes = (self.potential.start[0] / pace)[:, :-2]
            synapses = Synapses(starts, multipliers, sizes, signs, fastest)
            self.measurement(rows, given, synapses, steps)
            self.potential.rule = self.measurement.rule()

    def on_limits(self) -> list[str]:
        """Name what sits on a limit of the fit: a pace, or a constant of most cells."""
        posterior, pace = self.posterior, self.potential.pace
        values, (low, high) = posterior.constants[:, 1:], posterior.limits
        shares = ((values <= low + 0.01 * low.abs()) | (values >= 0.99 * high)).float().mean(0)
        found = [*((pace <= PACES[0]) | (pace >= PACES[1])), *(shares > 0.5)]
        names = ("excitatory pace", "inhibitory pace", "softness", "saturation", "gain")
        return [name for name, is_on in zip(names, found, strict=True) if is_on]

    def begin(self) -> None:
        """Make the first fit, trusting the predictions more at each reading (annealing)."""
        rows, posterior = self.record(self.fading), self.posterior
        seen = rows.recorded.isfinite().to(rows.rates)
        driven = (rows.stimulation > rows.stimulation.max() / 2).to(seen)
        # A channel that is blind whenever an electrode is driven lies right beside it.
        blanked = (seen.T @ driven == 0) & (seen.sum(0) > 0)[:, None] & (driven.sum(0) > 0)
        if self._known_reach is None:
            posterior.own = (torch.eye(*blanked.shape) if self._by_cell else blanked).to(seen)
        else:  # a measured one is seldom exactly 0, and only a few are fitted
            known = self._known_reach.to(seen)
            posterior.own = known * (known > FAINT)
            posterior.candidates = posterior.own.topk(posterior.candidates.shape[1]).indices
        if self.measurement and self._by_cell:
            gain, *curve = usual_curve(rows.stimulation, rows.recorded, posterior.activation())
            posterior.own *= gain
            posterior.expect(*curve)
        errors = (rows.recorded - rows.recorded.nanmean(0)).nan_to_num(0)
        posterior.screen(rows.stimulation, errors, seen / (errors.var(0) + 1e-6))
        for error in (0.04, 0.02, 0.01, 0.005):
            self.refit(0, error)
        for _ in range(2):
            self.refit(3)

    def revise(self, rounds: int = 1) -> None:
        posterior, potential = self.posterior, self.potential
        self._age()
        gains = posterior.constants[:, 3].clone()
        posterior(self.signs, rounds, self._fit_shared)
        posterior.constrain(potential.left[:, :-2], potential.added[:, :-2], self.signs)
        potential.shift_gains(posterior.constants[:, 3] - gains)

    def refit(self, rounds: int, error: float = 0.0) -> None:
        """Read all rows afresh, taking predicted currents to be off by `error` more than the fit says."""
        rows, potential, wiring = self.record(self.fading), self.potential, self.posterior.wiring
        pace = (potential.pace * wiring.scale).clamp(*PACES)
        faster, signs = pace / potential.pace, self.likely_signs
        potential.pace, wiring.scale = pace, wiring.scale / faster
        potential.restart(signs, wiring.start)
        self.posterior.restart(faster[(potential.signs < 0).long()])
        self.scatter.restart()
        self.cycles.zero_()
        if self.measurement:
            self.measurement.readings = []
        self._follow(rows, error, is_refit=True)
        self.scatter.refit_fano()
        self.revise(rounds)

    def weights(self) -> Tensor:
        """Return the mean weights [N, N + 2], which need not have their columns' signs."""
        return self.posterior.starts * self.potential.left + self.posterior.multipliers * self.potential.added

    def weight_variance(self) -> Tensor:
        return self.posterior.weight_variance(self.potential.left[:, :-2], self.potential.added[:, :-2])

    def network(self) -> Network:
        """Return the tissue as it is now, in float64."""
        posterior, signs, weights = self.posterior, self.signs, self.weights()
        sizes = (weights[:, :-2] * signs).relu()
        multipliers, gains = (posterior.multipliers[:, :-2] * signs).relu(), posterior.constants[:, 3].exp()
        # A multiplier already holds the presynaptic gain, which the rule applies again.
        mask = (multipliers * self.potential.column_pace() / gains).clamp_min(1e-3)
        bias = posterior.constants[:, 0] + weights @ with_unseen(0 * signs, self.potential.unseen_rate)
        reach = posterior.reach() * self._epoch(0).strength
        network = Network((sizes * signs).double(), mask, signs, posterior.activation(), reach, bias)
        # The multiplier says most of a small synapse's scale, and the weight most of a large one's.
        scale = (sizes + SMALL * multipliers) / (self.potential.sizes[:, :-2] + SMALL)
        network.size_scale, network.rate_scale = 1 / scale.clamp_min(0.01).double(), gains.double()
        return network

    def stand_ins(self) -> StandIns | None:
        """Return them, if an array drives unrecorded cells and a given rule is followed for those."""
        potential = self.potential
        if self._by_cell or self.measurement or not potential.added[:, -2:].any():
            return None
        signs = potential.signs[-2:]
        counts = (self.posterior.multipliers[:, -2:] * signs).clamp_min(1e-3)
        return StandIns(
            DRIVEN_RATE, counts * potential.sizes[:, -2:] * signs, counts * potential.pace, 1 / counts
        )

    def information(self, stimulation: Tensor, rates: Tensor) -> Tensor:
        """Return how much each probe [probes, E] would show, in nats, if it evoked `rates` [probes, N]."""
        posterior, sent, rates = self.posterior, stimulation.to(self.fading), rates.to(self.fading)
        regressors = posterior.regressors(synaptic_regressors([self._epoch(len(sent))], rates), sent)
        variance = posterior.variance(regressors)
        currents = (regressors @ posterior.mean[..., None])[..., 0].T
        curve = Linearised.at(posterior.activation(), currents, variance)
        noise = self.scatter(curve.rate, self._clock.probe_seconds) / curve.slope**2
        return (variance / (noise + self.scatter.current_variance())).log1p().sum(1) / 2

    def _hours(self, cycles: Tensor) -> float:
        return float(cycles) * self._clock.cycle_seconds / 3600

    def _epoch(self, rows: int) -> Epoch:
        potential, hours = self.potential, self._hours(self.cycles[0])
        strength = math.exp(-float(self.fading) * hours)
        synapses = potential.left, potential.added, potential.sensitivity[:-1]
        return Epoch(rows, *synapses, strength, hours, potential.unseen_rate)

    def _follow(self, rows: Rows, error: float, is_refit: bool = False) -> None:
        """Advance through `rows` at the rates that they hold, and read them in chunks."""
        start, stop, epochs = 0, 0, []
        for part in rows.epochs(self._stride):
            epochs.append(self._epoch(len(part.rates)))
            self._advance(part)
            stop += len(part.rates)
            is_full = (stop - start) * len(self.signs) ** 2 >= CHUNK or len(epochs) >= 12 * self._stride
            if is_full or stop == len(rows.rates):
                chunk = rows.part(start, stop)
                reading = self._read(chunk, epochs, error)
                if is_refit:
                    self.posterior.screen(chunk.stimulation, reading.errors, reading.precision)
                curve = reading.curve
                if is_refit and not error:
                    self.scatter.count(
                        reading.recorded - curve.rate, curve.rate, chunk.seconds, curve.scatter
                    )
                self._age()
                start, epochs = stop, []

    def _advance(self, rows: Rows) -> None:
        """Follow the rule through `rows`, and through the bursts to expect in their time."""
        elapsed, brevity = rows.cycles.sum(0, keepdim=True), BURST_SECONDS / self._clock.probe_seconds
        rates = torch.cat([rows.rates, self.scatter.burst_profile[None] / brevity])
        cycles = torch.cat([rows.cycles, elapsed * self.scatter.burst_share * brevity])
        is_probe = torch.cat([rows.is_probe, rows.is_probe.all(0, keepdim=True)])
        self.potential(rates, cycles, is_probe, self.posterior.constants[:, 3].exp())
        self.cycles[:1] += elapsed

    def _age(self) -> None:
        if elapsed := self.cycles[0] - self.cycles[1]:
            self.posterior.age(MEMORY ** float(elapsed / self._stride), DRIFT**2 * self._hours(elapsed))
        self.cycles[1] = self.cycles[0]

    def _read(self, rows: Rows, epochs: list[Epoch], error: float) -> Reading:
        """Add `rows` to the evidence, and store their denoised rates in them."""
        posterior, counts = self.posterior, [epoch.rows for epoch in epochs]
        when = rows.rates.new_tensor(
            [(epoch.strength, epoch.hours) for epoch in epochs for _ in range(epoch.rows)]
        )
        sent = rows.stimulation * when[:, :1]
        reader = Reader(posterior, self.scatter, rows._replace(stimulation=sent), epochs, error)
        reading = reader.read()
        precision, rates = reading.precision, reading.rates
        if self.measurement:  # a cycle's counts are then worth more than any prediction
            reading.by_curve[..., 0] = 0  # or the rule's errors would pass for a soft threshold
            is_cycle = ~rows.is_probe[:, None]
            rates = rows.recorded.where(is_cycle & rows.recorded.isfinite(), rates)
            doubt = is_cycle * CYCLE_ERROR * rates @ self.weights()[:, :-2].abs().T
            precision = precision / (1 + precision * doubt.square())
            self.measurement.readings.append(torch.stack([reading.currents, precision]))
        rows.rates.copy_(rates)

        # The multipliers of uncertain synapses fit noise, which would pass for evidence on the rule.
        certain = posterior.multipliers * nn.functional.pad(posterior.wiring.existence > 0.9, (0, 2))
        parts = zip(epochs, reading.rates.split(counts), strict=True)
        by_rule = torch.cat(
            [self.potential.regressors(e.sensitivity * certain, rates) for e, rates in parts], 1
        )
        by_fading = -(when[:, 1:] * sent @ posterior.reach().T).T[..., None]
        constants = torch.cat([reading.by_curve, by_rule[..., :1]], 2)
        regressors = torch.cat(
            [posterior.regressors(reading.synaptic, sent, constants), by_rule[..., 1:], by_fading], 2
        )
        # The currents are linear in a cell's constants only around their present values.
        currents = reading.currents + (constants @ posterior.constants[:, 1:, None])[..., 0].T
        posterior.add(regressors, currents, precision)
        return reading

    def _fit_shared(self, curvature: Tensor, slope: Tensor) -> Tensor:
        """Take one Gauss-Newton step on the rule's constants and the fading, within their limits."""
        values = torch.cat([self.potential.constants, self.fading[None]]).double()
        usual, spread, low, high = (torch.full_like(values, value) for value in (0, 1, -math.inf, math.inf))
        usual[-2], spread[-2], low[-2], high[-2] = 1, PAUSE_SPREAD, 0, 1
        spread[-1] = 0.1
        curvature, slope = curvature + spread.pow(-2).diag(), slope - (values - usual) / spread**2
        linear = spread.clamp_min(0.25)  # the steps over which a line holds, however narrow the prior
        step, free = torch.zeros_like(values), torch.ones_like(values).bool()
        for _ in range(2):  # the second time, the others make up for those at a limit
            rest = torch.linalg.solve(curvature[free][:, free], (slope - curvature @ (step * ~free))[free])
            step[free] = rest / (rest.abs() / linear[free]).max().clamp_min(1)
            free, step = (
                (low <= values + step) & (values + step <= high),
                step.clamp(low - values, high - values),
            )
        self.potential.shift(step[:-1].to(self.fading))
        self.fading += step[-1].to(self.fading)
        return step
