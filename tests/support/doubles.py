"""Quick stand-ins with hidden state, for testing what surrounds the learning cycle."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import torch

from stimtrain.control.base import Controller
from stimtrain.estimation.base import Estimator
from stimtrain.model.network import Network
from stimtrain.model.rules import HebbianRule
from stimtrain.rig.trial import Trial
from stimtrain.tasks.base import Assessment, Physics, Task
from stimtrain.tissue.rate import RateTissue


class Grow(Task):
    """Strengthen the excitatory synapses. They decay at rest, so the task can also be lost."""

    name = "grow"
    cycles = 40

    def __init__(self, n_neurons=None, goal=0.02):
        rule = HebbianRule(theta=0.1, theta0=0.0, gain=25.0)
        super().__init__(n_neurons or 6, Physics(rule, connection_probability=(1.0, 1.0)))
        self.goal = goal

    def cost(self, weights):
        return (self.goal - self._strength(weights)).square()

    def assess(self, weights):
        strength = float(self._strength(weights))
        return Assessment(strength > self.goal, {"margin": strength - 0.75 * self.goal})

    def _strength(self, weights):
        return weights[:, self.signs() > 0].mean()


class Drive(Controller):
    """Strong stimulation, with a random part that has a memory."""

    def __init__(self, pause=0.0, fail_at=None):
        self.pause, self.fail_at, self.drift, self.calls = pause, fail_at, 0.0, 0

    def plan(self, estimate, rule, cycles_left):
        self.calls += 1
        if self.calls == self.fail_at:
            raise ZeroDivisionError("a bug in the controller")
        self.drift = 0.5 * self.drift + float(self.bench.rng.random())
        self.bench.progress("planning", 0, 1)
        time.sleep(self.pause)
        jitter = torch.as_tensor(self.bench.rng.random(self.bench.electrodes.n_electrodes))
        return 0.2 - 0.01 * self.drift * jitter - estimate.weights.abs().mean().cpu() / 10

    def hold(self, estimate, rule, cycles_left):
        return 0.75 * self.plan(estimate, rule, cycles_left)

    def snapshot(self):
        return {"drift": self.drift, "calls": self.calls}

    def restore(self, state):
        self.drift, self.calls = state["drift"], state["calls"]

    def diagnostics(self):
        return {"control/drift": self.drift}

    def inner_objective(self):
        return [2.0, self.drift]


class Announcing(Drive):
    def observe(self, rates):
        if self.calls == 3:
            Path("pid").write_text(str(os.getpid()))


class Doomed(Drive):
    """Gets the signal `fate` in mid-run, for as long as there is no file named `spared`."""

    def __init__(self, fate=None, **options):
        super().__init__(**options)
        self.fate = fate

    def observe(self, rates):
        if self.fate and self.calls == 3 and not Path("spared").exists():
            os.kill(os.getpid(), getattr(signal, self.fate))


class Regression(Estimator):
    """Least squares on fresh probes, with a trace of the previous estimate."""

    def survey(self):
        self._believe(self._fit())

    def update(self, stimulation, rates):
        self._believe(0.999 * self._fit() + 0.001 * self.network.weights)

    def plausible_weights(self, count):
        return [self.network.weights * (1 - 0.01 * self.bench.rng.random()) for _ in range(count)]

    def snapshot(self):
        return {"weights": self.network.weights}

    def restore(self, state):
        self._believe(state["weights"])

    def _fit(self):
        n = self.bench.task.n_neurons
        probes = torch.as_tensor(self.bench.rng.uniform(0.05, 0.2, (2 * n, n)))
        rates = self.bench.probe(probes)
        currents = self.bench.task.physics.activation.inverse(rates.clamp(1e-6, 0.99)) - probes
        return torch.linalg.solve(rates.T @ rates, rates.T @ currents).T

    def _believe(self, weights):
        signs = self.bench.task.signs()
        self.network = Network((weights * signs).relu() * signs, torch.ones_like(weights), signs)


class Believing(Estimator):
    """Its estimate never changes. With `gains`, it has each cell's, and so shows no singular value."""

    fits_tissue = True

    def __init__(self, weights, pace=1e-6, plausible=(), gains=True):
        super().__init__()
        n, self.plausible = len(weights), list(plausible)
        cells = (torch.eye(n), torch.zeros(n)) if gains else ()
        self.network = Network(weights, pace * (weights != 0), torch.ones(n), None, *cells)

    def survey(self):
        pass

    def update(self, stimulation, rates):
        pass

    def plausible_weights(self, count):
        return self.plausible


def simulated(task, seed=0, **options):
    return RateTissue(task.naive_network(seed), task.physics.rule, seed=seed, **options)


class Watched:
    """A rig around `tissue` that notes each call as (kind, stimulation [rows, N], rates [rows, N])."""

    def __init__(self, tissue):
        self.n_neurons, self._tissue, self.calls = tissue.n_neurons, tissue, []

    def probe(self, stimulation):
        return self._noted("probe", stimulation, self._tissue.probe(stimulation))

    def stimulate(self, stimulation):
        return self._noted("stimulate", stimulation, self._tissue.stimulate(stimulation))

    def seconds(self, cycle=30, probe=0.5):
        return sum(len(sent) * (probe if kind == "probe" else cycle) for kind, sent, _ in self.calls)

    def _noted(self, kind, stimulation, rates):
        self.calls.append((kind, np.atleast_2d(stimulation).copy(), np.atleast_2d(rates).copy()))
        return rates


class Dish:
    """A tissue that keeps its weights to itself. With `diary`, it outlives the process."""

    def __init__(self, n_neurons=6, fault=None, fault_at=3, diary=None):
        self.n_neurons, self.fault, self.fault_at = n_neurons, fault, fault_at
        self._tissue, self._diary = simulated(Grow(n_neurons)), diary and Path(diary)
        self.received = []
        if self._diary and self._diary.exists():
            self.received = list(np.fromfile(self._diary).reshape(-1, n_neurons))
        for stimulus in self.received:
            self._tissue.stimulate(stimulus)

    def probe(self, stimulation):
        if self.fault == "probe" and len(self.received) == self.fault_at:
            raise OSError("the camera is gone")
        return self._tissue.probe(stimulation)

    def stimulate(self, stimulation):
        self.received.append(stimulation.copy())
        if self._diary:
            with self._diary.open("ab", buffering=0) as diary:
                diary.write(stimulation.tobytes())
        rates = self._tissue.stimulate(stimulation)
        if len(self.received) != self.fault_at:
            return rates
        if self.fault == "raise":
            raise OSError("the laser is off")
        return {"nan": rates * np.nan, "shape": rates[1:], "none": None, "text": "ok"}.get(self.fault, rates)


class Rig:
    """A simulated tissue behind a rig that is out of calibration, or whose `stuck` channels read a constant.

    It hides the weights from the run. `gain` and `offset` act on stimuli, `scale` and `shift` on recordings.
    """

    def __init__(
        self, tissue, gain=1.0, offset=0.0, scale=1.0, shift=0.0, stuck=None, stuck_from=0, noise=0.0
    ):
        self.tissue, self.n_neurons, self.cycles, self.probes = tissue, tissue.n_neurons, 0, [0]
        self._sent = lambda stimulation: gain * stimulation + offset
        self._scale, self._shift, self._noise = scale, shift, noise
        self._stuck, self._stuck_from, self._rng = stuck or {}, stuck_from, np.random.default_rng(0)

    def probe(self, stimulation):
        self.probes[-1] += len(stimulation)
        return self._read(self.tissue.probe(self._sent(stimulation)))

    def stimulate(self, stimulation):
        self.cycles += 1
        self.probes.append(0)
        return self._read(self.tissue.stimulate(self._sent(stimulation)))

    def truly_learned(self, task):
        return task.assess(torch.as_tensor(self.tissue.true_weights())).learned

    def _read(self, rates):
        rates = self._scale * rates + self._shift
        if self.cycles >= self._stuck_from:
            rates[..., list(self._stuck)] = list(self._stuck.values())
        return np.maximum(rates + self._noise * self._rng.normal(size=rates.shape), 0)


class LockedDish(Dish):
    """A rig that checks the key that it is given, and quotes it when it fails."""

    def __init__(self, key, note=None, **options):
        super().__init__(**options)
        assert key == f"Bearer {os.environ['RIG_KEY']}"
        assert note in (None, r"\${costs} ${oc.env:HOME}")
        self.key = key

    def stimulate(self, stimulation):
        if self.fault and len(self.received) == 2:
            raise OSError(f"the rig rejected {self.key}")
        return super().stimulate(stimulation)


class Answering:
    """A tissue whose rates [rows, N] are what `answer` returns for each `Trial`."""

    def __init__(self, answer):
        self._answer = answer

    def probe(self, stimulation):
        return self._answer(Trial("probe", stimulation, None, 0.5))

    def stimulate(self, stimulation):
        return self._answer(Trial("stimulate", stimulation[None], None, 30.0))
