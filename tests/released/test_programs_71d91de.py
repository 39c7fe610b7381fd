"""Programs written for the second release. Do not adapt them to a later one."""

import json
import runpy
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request

import numpy as np
import pytest
import torch
from harness import command
from served import client, serving

import stimtrain
from stimtrain.control.base import Controller, Forecast
from stimtrain.estimation.base import Estimator, unconnected_network
from stimtrain.estimation.verdict import Confirmation, Verdict
from stimtrain.files.protocol import export_protocol, read_stimulation
from stimtrain.model.activation import Activation
from stimtrain.model.rules import HebbianRule
from stimtrain.tasks.base import Assessment, Physics, Task
from stimtrain.tissue.culture import Culture

EXAMPLES = Path(__file__).parent / "examples"
N = 5


class Strengthen(Task):
    name, cycles = "strengthen", 30

    def __init__(self, n_neurons=None, goal=0.015):
        rule = HebbianRule(eta=1.0, theta=0.1, theta0=0.0)
        super().__init__(n_neurons or N, Physics(rule, connection_probability=(1.0, 1.0)))
        self.goal = goal

    def signs(self):
        return torch.ones(self.n_neurons, dtype=torch.float64)

    def cost(self, weights):
        return (weights.mean() / self.goal - 1) ** 2

    def assess(self, weights):
        return Assessment(bool(weights.mean() > self.goal), {"mean": float(weights.mean())})


class Rig:
    """It hides its weights. Its last channel may be stuck."""

    n_neurons = N

    def __init__(self, stuck=None):
        task = Strengthen()
        self.tissue, self.stuck = stimtrain.RateTissue(task.naive_network(0), task.physics.rule), stuck

    def probe(self, stimulation):
        return self._read(self.tissue.probe(stimulation))

    def stimulate(self, stimulation):
        return self._read(self.tissue.stimulate(stimulation))

    def _read(self, rates):
        if self.stuck is not None:
            rates[..., -1] = self.stuck
        return rates


class Steady(Controller):
    def __init__(self):
        self.goals, self.worked = [], 0

    def aim(self, goal):
        super().aim(goal)
        self.goals.append(self.bench.task.goal)

    def plan(self, estimate, rule, cycles_left):
        assert self.bench.effort == "quick" and self.bench.limits.max is None
        return torch.full((self.bench.electrodes.n_electrodes,), 0.2, dtype=torch.float64)

    def work_while_held(self, estimate, rule, cycles_left):
        return lambda: setattr(self, "worked", self.worked + 1)

    def forecast(self):
        return Forecast(cycles_left=3, progress=0.5, works=True)


class Buffered(Estimator):
    """Only what a subclass must write, with all its state in buffers."""

    def attach(self, bench):
        super().attach(bench)
        self.network = unconnected_network(bench)
        self.register_buffer("fits", torch.tensor(0))

    def survey(self):
        bench, n = self.bench, self.bench.task.n_neurons
        probes = torch.as_tensor(bench.rng.uniform(0.02, 0.2, (3 * n, n)))
        rates = bench.probe(probes)
        currents = bench.task.physics.activation.inverse(rates) - probes
        self.network.weights = torch.linalg.lstsq(rates, currents, driver="gelsd").solution.T.relu()
        self.network.mask = torch.ones_like(self.network.mask)
        self.fits += 1

    def update(self, stimulation, rates):
        self.survey()

    def plausible_weights(self, count):
        return [self.network.weights]


class AfterFiveCycles(Confirmation):
    test = "five cycles"

    def __init__(self, bench, present, final):
        self.bench, self.present, self.final, self.looks, self.surveys = bench, present, final, 0, []

    def __call__(self, last=False):
        self.looks += 1
        if self.bench.cycles() < 5:
            return Verdict(False, self.test)
        self.confidence = 0.99
        assert self.present(torch.full((1, N), 0.1, dtype=torch.float64)).shape == (1, N)
        return Verdict(not self.final, self.test, "it is hopeless" if self.final else None, self.final)

    def surveyed(self, stimulation, recorded):
        self.surveys.append((stimulation.shape, recorded.shape))

    def snapshot(self):
        return {"looks": self.looks}

    def restore(self, state):
        self.looks = state["looks"]


class EveryHook(Buffered):
    checks_channels = True

    def __init__(self, final=False, stuck=None):
        super().__init__()
        self.final, self.stuck, self.recalled, self.surveyed_at = final, stuck or {}, [], []

    def attach(self, bench):
        super().attach(bench)
        self.goal = Strengthen(goal=0.05)

    def survey(self):
        with self.bench.phase("calibration"):
            super().survey()
        self.surveyed_at.append(self.bench.cycles())

    def update(self, stimulation, rates):
        assert stimulation.shape == rates.shape == (N,) and self.bench.clock.cycle_seconds == 30

    def priming(self):
        return torch.full((N,), 0.15, dtype=torch.float64) if self.bench.cycles() < 2 else None

    @property
    def survey_is_due(self):
        return self.bench.cycles() == 2 and 2 not in self.surveyed_at

    def stuck_channels(self):
        return self.stuck

    def recall(self, trials):
        assert self.bench.resumed
        self.recalled = [trial.kind for trial in trials]

    def confirmation(self, present):
        self.own_test = AfterFiveCycles(self.bench, present, self.final)
        return self.own_test

    def diagnostics(self):
        return {"estimate/fits": float(self.fits), "deaf": torch.zeros(N, dtype=torch.bool)}


def teach(tissue, estimator, controller=None, **options):
    parts = {"controller": controller or Steady(), "estimator": estimator, "report": False}
    return stimtrain.train(Strengthen(), tissue, **parts, **options)


def test_an_estimator_primes_asks_for_a_survey_sets_the_goal_and_judges():
    estimator, controller = EveryHook(), Steady()
    result = teach(Rig(), estimator, controller)
    np.testing.assert_array_equal(result.stimulation[:, 0], [0.15, 0.15, 0.2, 0.2, 0.2])
    assert estimator.surveyed_at == [0, 2]
    assert estimator.own_test.surveys == 2 * [((3 * N, N), (3 * N, N))]
    assert controller.goals and set(controller.goals) == {0.05}
    assert controller.worked == 3
    assert (result.success, result.learned_at, result.test, result.confidence) == (
        True,
        5,
        "five cycles",
        0.99,
    )
    assert result.minutes_by_phase["calibration"] == pytest.approx(6 * N * 0.5 / 60)
    assert result.scalars["estimate/fits"][1][-1] == 2


def test_an_estimators_final_verdict_ends_the_run():
    result = teach(Rig(), EveryHook(final=True))
    assert (result.success, result.cycles, result.reason) == (False, 5, "it is hopeless")


def test_an_estimator_that_checks_the_channels_names_those_it_left_out():
    result = teach(Rig(stuck=0.3), EveryHook(stuck={N - 1: 0.3}), cycles=3)
    assert len(result.lost_channels) == 1 and str(N - 1) in str(result.lost_channels[0])
    np.testing.assert_array_equal(result.rates[:, -1], 0.3)
    np.testing.assert_array_equal(result.stimulation[-1], 0.2)


def test_an_estimator_recalls_a_rigs_trials(tmp_path):
    rig, later = Rig(), EveryHook()
    teach(rig, EveryHook(), cycles=3, folder=tmp_path)
    kinds = [trial.kind for trial in stimtrain.load_run(tmp_path).trials()]
    assert teach(rig, later, folder=tmp_path, resume=True).success
    assert later.recalled[: len(kinds)] == kinds and kinds.count("stimulate") == 3


def test_buffers_and_an_own_test_are_checkpointed(tmp_path):
    whole, resumed = EveryHook(), EveryHook()
    teach(Rig().tissue, whole, cycles=4)
    teach(Rig().tissue, EveryHook(), cycles=3, folder=tmp_path)
    teach(Rig().tissue, resumed, cycles=4, folder=tmp_path, resume=True)
    assert (resumed.fits, resumed.own_test.looks, resumed.surveyed_at) == (2, whole.own_test.looks, [])
    torch.testing.assert_close(resumed.network.weights, whole.network.weights)


def test_ask_and_tell_gives_the_protocol_that_train_does(tmp_path):
    rig, parts = Rig(), {"controller": Steady(), "estimator": Buffered(), "report": False}
    with stimtrain.ClosedLoop(
        Strengthen(), folder=tmp_path / "run", clock={"probe_seconds": 1}, **parts
    ) as loop:
        while trial := loop.ask():
            assert isinstance(trial, stimtrain.Trial) and trial.seconds == (
                1 if trial.kind == "probe" else 30
            )
            sent = trial.stimulation
            loop.tell(trial, rig.probe(sent) if trial.kind == "probe" else rig.stimulate(sent[0])[None])
    assert loop.result.success and rig.tissue.true_weights().mean() > 0.015
    np.testing.assert_array_equal(
        loop.result.rates, teach(Rig(), Buffered(), clock=stimtrain.Clock(30, 1)).rates
    )

    export_protocol(tmp_path / "run", tmp_path / "protocol.csv")
    replayed = Rig().tissue
    for stimulation in read_stimulation(tmp_path / "protocol.csv"):
        replayed.stimulate(stimulation)
    np.testing.assert_array_equal(replayed.true_weights(), rig.tissue.true_weights())


def test_a_culture_and_an_own_activation_are_built_as_documented():
    class Tanh(Activation):
        def forward(self, current):
            return torch.tanh(2 * current).relu()

    task = stimtrain.digits(physics=Physics(activation=Tanh()))
    network = task.naive_network(1)
    rates = network(task.inputs)
    torch.testing.assert_close(rates, Tanh()(rates @ network.weights.T + task.inputs))
    task = stimtrain.digits()
    culture = Culture(
        task.naive_network(1), task.physics.rule, task_cells=task.input_output_neurons(), seed=1
    )
    assert culture.probe(task.inputs.numpy())[0, :5].mean() == pytest.approx(0.17, abs=0.07)


@pytest.mark.slow
def test_recordings_are_fitted_as_documented():
    rng = np.random.default_rng(0)
    stimulation = rng.random((120, 2))
    expected = 1 + 20 * stimulation[:, [0, 1, 0]]
    fit = stimtrain.fit_recordings(stimulation, rng.poisson(expected), seconds=0.3)
    assert "ridge" in str(fit)
    assert np.abs(fit.predict(stimulation) - expected).mean() < 1


@pytest.mark.slow
def test_the_routes_answer_as_documented_and_the_released_client_trains(tmp_path):
    program = client()

    def send(path, body=None, token=None):
        headers = {"Authorization": f"Bearer {token or rig['token']}"}
        try:
            request = Request(rig["url"] + path, body and json.dumps(body).encode(), headers)
            with program.DIRECT.open(request, timeout=60) as reply:
                return reply.status, json.load(reply)
        except HTTPError as error:
            return error.code, list(json.load(error))

    task = ["task=structure", f"task.file={EXAMPLES / 'two_assemblies.csv'}", "report=false"]
    quick = ["controller.steps=60", "controller.segments=4", "controller.search_rounds=1"]
    with serving(tmp_path, *task, *quick, "tissue=remote", "tissue.n_neurons=4", f"hydra.run.dir={tmp_path}"):
        rig = json.loads((tmp_path / "rig.json").read_bytes())
        while (trial := send("/trial")[1])["status"] == "wait":
            pass
        assert (trial["status"], trial["id"], trial["kind"], trial["seconds"]) == ("trial", 0, "probe", 0.5)
        assert send("/trial") == (200, trial)
        hertz = np.array([program.stand_in("probe", [500 * x for x in row]) for row in trial["stimulation"]])
        answer = {"rates": (hertz / 200).tolist()}
        assert send("/trial", token="wrong") == (401, ["error"])
        assert send("/trial/7", answer) == (404, ["error"])
        for wrong in (hertz.tolist(), answer["rates"][1:], [[None] * 4] * len(hertz)):
            assert send("/trial/0", {"rates": wrong}) == (422, ["error"])
        assert send("/trial/0", answer) == send("/trial/0", answer) == (200, {"status": "stored"})
        assert send("/trial/0", {"rates": (hertz / 100).tolist()}) == (409, ["error"])
        assert program.run(tmp_path / "rig.json") is True


@pytest.mark.slow
def test_the_control_experiments_and_the_cover_run_as_documented(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    task = ["task=digits", "n_neurons=60", "cycles=2", "report=false", "minutes=360", "limits.rate=0.9"]
    assert command(*task, "controller=random", "controller.duration=1", "hydra.run.dir=random") == 0
    export_protocol("random", "protocol.csv")
    assert command(*task, "controller=yoked", "controller.file=protocol.csv", "hydra.run.dir=yoked") == 0
    first, second = stimtrain.load_run("random"), stimtrain.load_run("yoked")
    np.testing.assert_array_equal(np.sort(second.stimulation), np.sort(first.stimulation))
    assert (first.stimulation_range, first.cycle_seconds) == ((-0.2, 0.2), 30)
    monkeypatch.setattr("sys.argv", ["cover", "random", "cover.png"])
    runpy.run_module("stimtrain.report.cover", run_name="__main__", alter_sys=True)
    assert Path("cover.png").read_bytes().startswith(b"\x89PNG")
