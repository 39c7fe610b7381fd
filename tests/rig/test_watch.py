"""The watch as an estimator that copes with deaf cells meets it: counts, gaps, bursts and arrays."""

import numpy as np
import pytest
import torch
from doubles import Answering, Grow, Rig, simulated

from stimtrain import Association, Clock, Electrodes, Limits, Noise, train
from stimtrain.control.random import RandomController
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.rig.activity import flat_channels, flat_since
from stimtrain.rig.channels import Channels
from stimtrain.rig.gate import Gate, StopRun

N, E, DEAF = 30, 12, [20, 21, 22]
KINDS = [{}, {"array": True}, {"array": True, "blanked": True}, {"positive_only": True}, {"total": 1.5}]


class Bench:
    """Unconnected cells whose spikes are counted, in bursts too. Cell 0 inhibits those in `silenced`."""

    def __init__(self, seed=0, array=False, blanked=False, positive_only=False, total=None):
        self.rng, self.stuck, self.silenced, self.blanked = np.random.default_rng(seed), {}, [], blanked
        self.reach = np.eye(E)[np.arange(N) % E] if array else np.eye(N)
        self.reach *= np.exp(0.3 * self.rng.normal(size=(N, 1)).clip(-2, 2))
        self.reach[DEAF] = 0
        limits = Limits(total=total)
        keys = {"positive_only": positive_only or array, "count": E if array else None}
        self.electrodes = limits.narrow(Electrodes(N, (-0.2, 0.2), **keys))
        self.gate = Gate(Answering(self._perform), self.electrodes, Clock(), limits, missing=True)
        counts = Noise(counting=True).observation()
        self.channels = Channels(self.gate, Grow(N), self.electrodes, True, counts)

    def _perform(self, trial):
        current = trial.stimulation @ self.reach.T
        current[:, self.silenced] -= 5 * current[:, :1].clip(0)
        rates = Grow().physics.activation(torch.tensor(current)).numpy()
        rates = rates + 0.1 * (self.rng.random((len(rates), 1)) < 0.04)
        rates = self.rng.poisson(rates * 200 * trial.seconds) / (200 * trial.seconds)
        rates[:, list(self.stuck)] = list(self.stuck.values())
        if self.blanked:
            rates[:, :E][trial.stimulation > 0] = np.nan
        return rates

    def probe(self, trials, rows=10, always=()):
        for _ in range(trials):
            amplitudes = 0.2 * (self.rng.random((rows, self.electrodes.width)) < 0.25)
            amplitudes[:, list(always)] = 0.2
            rates = self.channels.probe(self.electrodes.deliver(torch.tensor(amplitudes)))
        return rates

    def seconds_testing(self):
        return self.gate.seconds_by_phase.get("channels", 0)


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_deaf_and_silenced_cells_are_no_faults_and_cost_few_probes(kind, seed):
    bench = Bench(seed, **kind)
    bench.probe(1, rows=150)
    bench.silenced = [13, 14, 15, 16]
    bench.probe(40, always=[0])
    assert bench.channels.lost == {}
    assert bench.seconds_testing() < 0.1 * bench.gate.seconds
    assert bench.channels.unresponsive([13, 14, 17]) == []


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("reading", [0.0, 0.3])
def test_a_channel_that_fails_is_found_and_reads_nan(kind, reading):
    bench = Bench(**kind)
    bench.probe(1, rows=150)
    bench.stuck = {17: reading}
    assert bench.channels.unresponsive([16, 17, 18]) == [17]
    rates = bench.probe(5)
    assert bench.channels.lost == {17: pytest.approx(reading)}
    assert rates[:, E:].isnan().any(0).nonzero().tolist() == [[17 - E]]


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("reading", [0.0, np.nan])
def test_a_recording_that_fails_stops_the_run_even_while_one_stimulus_is_held(kind, calibrated, reading):
    bench = Bench(**kind)
    if calibrated:
        bench.probe(1, rows=150)
    bench.stuck = dict.fromkeys(range(N), reading)
    held = bench.electrodes.deliver(0.2 * (torch.arange(bench.electrodes.width) % 3 == 0))
    with pytest.raises(StopRun, match="no channel was recorded" if reading else "channels 0 to 29"):
        for _ in range(4):
            bench.channels.stimulate(held)


def test_what_was_read_with_the_amplifier_off_is_recalled_as_gaps():
    bench, trials = Bench(), []
    bench.gate.listeners.append(trials.append)
    bench.probe(1, rows=150)
    bench.stuck = dict.fromkeys(range(N), 0.0)
    with pytest.raises(StopRun):
        bench.probe(2)
    _, before, after, *_ = bench.channels.recalled(trials)
    assert np.isfinite(before.rates).all() and np.isnan(after.rates).all()


def test_the_twin_stops_within_a_few_trials_of_the_amplifier_going_off():
    task = Association([[1, 0], [0, 1]], [[1, 0], [0, 1]], copies=2, n_neurons=20)
    rig = Rig(simulated(task), stuck=dict.fromkeys(range(20), 0.0), stuck_from=2)
    result = train(task, rig, estimator=TwinEstimator(), controller=RandomController(), cycles=60)
    assert (rig.cycles, len(result.lost_channels)) == (2, 20)
    assert "the recording has failed: channel 0 reads a constant 0" in result.reason


@pytest.mark.parametrize("make", [TrackingEstimator, TwinEstimator])
def test_a_resumed_run_holds_no_stimulus_until_the_amplifier_is_mended(make, tmp_path):
    task = Association([[1, 0], [0, 1]], [[1, 0], [0, 1]], copies=2, n_neurons=16)
    rig = Rig(simulated(task), stuck=dict.fromkeys(range(16), 0.0), stuck_from=2)
    options = {"cycles": 5, "folder": tmp_path, "resume": True, "report": False}
    for _ in range(2):
        result = train(task, rig, estimator=make(), controller=RandomController(), **options)
        assert (rig.cycles, len(result.lost_channels)) == (2, 16)
    rig._stuck = {}
    result = train(task, rig, estimator=make(), controller=RandomController(), **options)
    assert (rig.cycles, result.cycles, result.lost_channels) == (5, 5, [])


def test_flat_ends_are_those_of_a_plain_search():
    rng = np.random.default_rng(0)
    readings = np.where(rng.random((9, 300)) < 0.3, np.nan, rng.integers(0, 3, (9, 300)))
    for column, since in zip(readings.T, flat_since(readings, 1), strict=True):
        assert since == min(k for k in range(10) if not {0, 2} <= set(column[k:]))


def test_stored_recordings_name_their_flat_channels():
    readings = np.random.default_rng(0).poisson([9, 9, 9, 0.05, 9], (200, 5)).astype(float)
    readings[:, 1], readings[120:, 2], readings[150:, 3], readings[:, 4] = 7, 0, 0, np.nan
    readings[::10] = np.nan
    np.testing.assert_equal(flat_channels(readings), {1: (0, 7), 2: (120, 0), 4: (0, np.nan)})
