from types import SimpleNamespace

import numpy as np
import pytest
import torch
from doubles import Answering, Dish, Drive, Grow, Regression, simulated
from harness import command

from stimtrain import (
    Association,
    Clock,
    Electrodes,
    InputError,
    Limits,
    Noise,
    Ring,
    Structure,
    load_run,
    train,
)
from stimtrain.control.greedy import GreedyController
from stimtrain.control.lookahead import Lookahead
from stimtrain.control.paper import PaperController
from stimtrain.control.random import RandomController
from stimtrain.estimation.paper import PaperEstimator
from stimtrain.estimation.tracking import TrackingEstimator
from stimtrain.estimation.twin import TwinEstimator
from stimtrain.monitoring.summary import cautions
from stimtrain.rig.gate import Gate, Runaway
from stimtrain.rig.journal import Journal
from stimtrain.rig.runaway import SUSPECT, RestWatch
from stimtrain.training.feed import Feed

N = 24


class Bench:
    """Cells that rest at 0.01 plus `rise`, behind a gate. Inhibition that is `cured_by` ends the rise."""

    def __init__(self, seed=0, array=False, gaps=0.0, bursts=0.0, exact=False, cured_by=None, **keys):
        self.rng, self.gaps, self.bursts, self.exact = np.random.default_rng(seed), gaps, bursts, exact
        self.rise, self.stuck, self.cured_by, self.trials = np.zeros(N), {}, cured_by, []
        self.electrodes = Electrodes(N, (-0.2, 0.2), count=8 if array else None, positive_only=array)
        limits = keys.pop("limits", Limits())
        self.gate = Gate(Answering(self._perform), self.electrodes, Clock(), limits, missing=True, **keys)
        self.gate.rest.counting = not exact
        self.gate.open()

    def _perform(self, trial):
        self.trials.append(trial)
        if trial.kind == self.cured_by and trial.stimulation.max() < 0:
            self.rise[:] = 0
        rates = (0.01 + self.rise + 0.5 * trial.stimulation.mean(1, keepdims=True)).clip(0)
        if trial.kind == "probe":
            rates += 0.3 * (self.rng.random((len(rates), 1)) < self.bursts)
        if not self.exact:
            rates = self.rng.poisson(rates * 200 * trial.seconds) / (200 * trial.seconds)
        rates[:, list(self.stuck)] = list(self.stuck.values())
        return np.where(self.rng.random(rates.shape) < self.gaps, np.nan, rates)

    def train(self, cycles, amplitude=0.2):
        for _ in range(cycles):
            self.gate.stimulate(torch.full((self.electrodes.width,), amplitude))

    def exciting_cycles(self):
        return sum(trial.kind == "stimulate" and trial.stimulation.max() > 0 for trial in self.trials)


KINDS = [{}, {"exact": True}, {"array": True, "gaps": 0.3}, {"bursts": 0.25}]


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("seed", range(8))
def test_a_rise_of_a_tenth_stops_the_run_even_if_no_cycle_shows_it(kind, seed):
    bench = Bench(seed, **kind)
    bench.stuck = {3: 0.0, 4: 0.9}
    bench.train(20 + seed, amplitude=0.2)
    bench.rise += 0.1
    with pytest.raises(Runaway, match="could not be quieted: the mean rate at rest is 0"):
        bench.train(10, amplitude=0.01)  # so much weaker that the cycles read as before
    sent = bench.exciting_cycles()
    with pytest.raises(Runaway):
        bench.train(1)
    assert bench.exciting_cycles() == sent


def test_a_check_that_nearly_finds_a_rise_is_repeated_a_cycle_later():
    bench = Bench(exact=True)
    bench.train(1)
    bench.rise += 0.07
    bench.train(3, amplitude=0.1)  # each is weaker than the last, so that no cycle reads higher
    bench.train(4, amplitude=0.09)
    bench.rise += 0.03
    with pytest.raises(Runaway):
        bench.train(1, amplitude=0.01)


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize(("cells", "rise"), [(N, 0.1), (2, 0.8)])
def test_a_rise_that_shows_in_a_cycle_is_acted_on_at_once(kind, cells, rise):
    bench = Bench(**kind | {"gaps": 0.0})
    bench.train(10)
    bench.rise[:cells] += rise
    with pytest.raises(Runaway):
        bench.train(1)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_bursts_and_stuck_channels_are_no_runaway_and_the_watch_is_cheap(kind):
    bench = Bench(**kind)
    bench.train(300)
    assert bench.gate.seconds_by_phase["watch"] < 0.01 * bench.gate.seconds
    bench.stuck = dict.fromkeys(range(4), 0.9)
    bench.train(20)
    assert bench.gate.quietings == 0


@pytest.mark.parametrize(("cured_by", "cycles"), [("probe", 0), ("stimulate", 1)])
def test_a_tissue_that_can_be_quieted_is_trained_on_until_it_keeps_coming_back(cured_by, cycles):
    bench = Bench(cured_by=cured_by)
    for _ in range(2):
        bench.train(10)
        bench.rise += 0.3
    assert (bench.gate.quietings, bench.gate.cycles) == (1, 20 + cycles)
    bench.train(10)
    bench.rise += 0.3
    with pytest.raises(Runaway, match="quieted 3 times"):
        bench.train(1)
    assert not bench.rise.any()


def test_a_tissue_that_has_ignited_before_the_run_gets_no_stimulus():
    bench = Bench()
    bench.rise += 0.6
    with pytest.raises(Runaway):
        bench.gate.probe(torch.full((1, N), 0.2))
    assert max(trial.stimulation.max() for trial in bench.trials) == 0


def test_quieting_keeps_to_the_budget():
    bench = Bench(minutes=2)
    bench.train(2)
    bench.rise += 0.3
    with pytest.raises(Runaway):
        bench.train(1)
    assert bench.gate.seconds <= 120


def test_activity_that_the_task_asks_for_is_allowed_but_no_more():
    bench = Bench()
    bench.gate.rest.persistent_rates = np.full(N, 0.3)
    bench.train(1)
    bench.rise += 0.3
    bench.train(20)
    bench.rise += 0.3
    with pytest.raises(Runaway):
        bench.train(1)


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("height", [0.0, 0.3])
@pytest.mark.parametrize("seed", range(4))
def test_a_bump_may_lie_anywhere_and_a_rise_of_a_tenth_is_noticed_beside_it(kind, height, seed):
    bench, bump = Bench(seed, **kind), np.arange(N) < N // 2
    bench.gate.rest.persistent_rates = 0.3 * bump
    for place in range(0, N, 7):
        bench.train(9)
        bench.rise = height * np.roll(bump, place)
    bench.train(9)
    assert bench.gate.quietings == 0
    bench.rise += 0.1
    with pytest.raises(Runaway):
        bench.train(10, amplitude=0.01)


@pytest.mark.parametrize("source", ["journal", "snapshot"])
def test_the_baseline_survives_a_resume(tmp_path, source):
    def bench():
        return Bench(journal=Journal(tmp_path / "journal.bin", N) if source == "journal" else None)

    first = bench()
    first.train(3)
    second = bench()
    if source == "snapshot":
        second.gate.open(first.gate.snapshot())
    second.rise += 0.1
    with pytest.raises(Runaway):
        second.train(10)
    assert second.exciting_cycles() <= (0 if source == "journal" else 1)


class Fevered(Dish):
    """From its second cycle on, every cell gets an `extra` current."""

    extra = 0.3

    def probe(self, stimulation):
        return super().probe(stimulation + self.extra * (len(self.received) >= 2))

    def stimulate(self, stimulation):
        self.received.append(stimulation)
        return self.probe(stimulation[None])[0]


def test_a_run_is_saved_and_stops_and_goes_on_only_once_the_tissue_is_calm(tmp_path):
    rig, keys = Fevered(), {"cycles": 9, "folder": tmp_path, "resume": True, "report": False}
    for _ in range(2):
        result = train(Grow(), rig, controller=Drive(), estimator=Regression(), **keys)
        assert (result.status, result.success) == ("finished", False)
        assert "runaway activity could not be quieted" in result.reason
        assert (result.stimulation.max(1) > 0).sum() == 2
    rig.extra = 0.0
    assert train(Grow(), rig, controller=Drive(), estimator=Regression(), **keys).cycles == 9


@pytest.mark.parametrize("allowed", [False, True])
def test_a_simulated_study_may_go_on(allowed):
    task = Grow(goal=9)
    tissue = simulated(task)
    tissue.load_state_dict(tissue.state_dict() | {"weights": 0.9 * (task.signs() > 0).double().repeat(6, 1)})
    keys = {"cycles": 4, "limits": {"allow_runaway": allowed}, "report": False}
    result = train(task, tissue, controller=Drive(), estimator=Regression(), **keys)
    assert ((result.stimulation.max(1) > 0).sum() == 4) == allowed
    assert "the tissue ignited at cycle 0" in result.reason
    assert result.ignites_in_minutes is None
    assert "forecast" not in " ".join(cautions(result.summary()))


def test_an_ignition_that_only_the_estimate_shows_is_not_worded_as_a_forecast():
    result = train(Grow(), Dish(), controller=Drive(), estimator=Regression(), cycles=0, report=False)
    assert "has ignited" in cautions(result.summary() | {"ignites_in_minutes": 0.0})[-1]
    assert "in 6 minutes" in cautions(result.summary() | {"ignites_in_minutes": 6.0})[-1]


def test_a_living_tissue_may_not():
    with pytest.raises(InputError, match="allow_runaway is for simulated tissue only"):
        train(Grow(), Dish(), limits={"allow_runaway": True})


class Igniting:
    """A rig whose cells fire faster by `persistent` from cycle `at` on, whatever is sent."""

    def __init__(self, task, persistent, at=2, reach=None, counting=False):
        self.n_neurons, self.cycles, self._persistent, self._at = task.n_neurons, 0, persistent, at
        self._tissue, self._reach = simulated(task, 100), np.eye(task.n_neurons) if reach is None else reach
        self._observation, self._rng = Noise(counting=counting).observation(), np.random.default_rng(100)

    def probe(self, stimulation):
        return self._read(self._tissue.probe(stimulation @ self._reach.T), 0.5)

    def stimulate(self, stimulation):
        self.cycles += 1
        return self._read(self._tissue.stimulate(self._reach @ stimulation), 30)

    def _read(self, rates, seconds):
        rates = rates + self._persistent * (self.cycles >= self._at)
        return self._observation.sample(rates, seconds, self._rng)


def assert_stopped_in_time(result, at=2):
    assert "runaway activity could not be quieted" in result.reason
    assert (result.success, result.quietings) == (False, 1)
    assert at <= result.cycles - 2 <= at + 10
    assert result.stimulation[-2:].max() <= 0  # the two cycles of quieting


@pytest.mark.parametrize(
    ("controller", "estimator"),
    [
        (lambda: Lookahead(steps=2, review_steps=1), TrackingEstimator),
        (GreedyController, TrackingEstimator),
        (PaperController, PaperEstimator),
        (RandomController, TwinEstimator),
    ],
    ids=["lookahead", "greedy", "paper", "random"],
)
def test_a_rise_of_a_tenth_stops_a_run_whatever_its_parts(controller, estimator):
    task = Structure(0.04 * np.eye(6, k=-1))
    parts = {"controller": controller(), "estimator": estimator(), "stop_when_learned": False}
    assert_stopped_in_time(train(task, Igniting(task, 0.1), cycles=30, report=False, **parts))


@pytest.mark.parametrize("rate", [0.1, 0.7])
@pytest.mark.parametrize("count", [None, 6], ids=["light", "array"])
def test_a_sudden_rise_does_not_pass_for_bursts_in_the_twin_s_spike_counts(count, rate):
    task = Association(np.eye(2), np.eye(2), copies=1, n_neurons=12, n_electrodes=count)
    rig = Igniting(task, rate, reach=count and np.eye(count)[np.arange(12) % count], counting=True)
    parts = {"controller": RandomController(), "estimator": TwinEstimator(), "noise": Noise(counting=True)}
    parts["electrodes"] = Electrodes(12, (-0.2, 0.2), count=count, positive_only=bool(count))
    assert_stopped_in_time(train(task, rig, cycles=30, stop_when_learned=False, report=False, **parts))


def test_a_ring_s_bump_is_no_runaway_but_a_rise_beside_it_or_under_another_task_is():
    ring = Ring()
    learned = ring.naive_network().with_weights(ring.target)
    bump = learned.simulate(ring.inputs[0] * (torch.arange(3000) < 500)[:, None])[-1].numpy()
    assert bump.mean() > 0.1
    parts = {"cycles": 4, "stop_when_learned": False, "report": False}
    result = train(ring, Igniting(ring, bump), controller=RandomController(), **parts)
    assert (result.cycles, result.quietings) == (4, 0)
    assert_stopped_in_time(train(ring, Igniting(ring, bump + 0.1), controller=RandomController(), **parts))
    chain = Structure(0.04 * np.eye(100, k=-1))
    assert_stopped_in_time(train(chain, Igniting(chain, bump), controller=RandomController(), **parts))


def test_a_ring_that_its_synapses_light_all_round_is_explained_by_the_estimate_but_a_further_rise_is_not():
    ring = Ring()
    naive = ring.naive_network()
    lit = naive.with_weights(1.25 / 80 * (naive.signs > 0).double().repeat(100, 1))
    blanks, none = lit(torch.zeros(1, 100)).numpy(), np.zeros(100, bool)
    assert blanks.min() > 0.15

    def level(network, rates):
        bench = SimpleNamespace(electrodes=Electrodes(100, (-0.2, 0.2)))
        feed = Feed(SimpleNamespace(network=network, bench=bench), None, "cpu")
        watch = RestWatch(ring.persistent_rates.numpy(), feed.sustained, baseline=np.zeros(100))
        return watch.level(rates, none)

    assert level(lit, blanks) < SUSPECT
    assert level(naive, blanks) > 1
    assert level(lit, blanks + 0.1) > 1


@pytest.mark.slow
def test_random_stimuli_that_ignite_a_tissue_end_there_unless_the_study_is_of_that(tmp_path):
    keys = "controller=random controller.mean=0.7 clock.cycle_seconds=300 cycles=30 seed=100 report=false"
    assert command(*keys.split(), f"hydra.run.dir={tmp_path}") == 0
    result = load_run(tmp_path).result
    assert "runaway activity" in result["reason"] and result["cycles"] < 30
    assert command(f"resume={tmp_path}", "limits.allow_runaway=true") == 0
    assert load_run(tmp_path).result["cycles"] == 30
