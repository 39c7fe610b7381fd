"""The live state of a run: its parts wired together, saved and restored as one."""

import copy
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.estimation.bench import Bench
from stimtrain.model.fixed_point import ROUGH
from stimtrain.randomness import stream
from stimtrain.rig.channels import Channels, describe_lost
from stimtrain.rig.gate import EPISODES, Gate, RecordingFault, StopRun
from stimtrain.rig.journal import Journal
from stimtrain.tasks.sequential import RISK
from stimtrain.training.feed import Feed
from stimtrain.training.result import Result
from stimtrain.training.schedule import Milestones, Phase, Schedule
from stimtrain.training.scoring.measurements import Measurements
from stimtrain.training.setup import Setup
from stimtrain.training.stopping import LearnedTest
from stimtrain.training.trained import measured_rule, trained_network

UPKEEP_SHARE = 0.15  # of a budget of minutes, at most, that training leaves for upkeep between episodes


class NoFurtherProgress(StopRun):
    """The task is not learned, and training on would make it no better."""


class Run:
    """All that the loop works on. Given a `checkpoint`, which is an earlier `snapshot`, it goes on from it.

    A simulated tissue is rewound to the checkpoint with all else, and repeats exactly what was lost. Any
    other keeps what it was sent, so its protocol comes from the `journal`, which its estimator may recall.

    Attributes:
        has_estimate: false until the tissue is surveyed, unless the estimate was restored.
        stopped_by: what ended the run early, if anything did.
    """

    def __init__(
        self,
        setup: Setup,
        journal: Journal | None = None,
        checkpoint: dict[str, Any] | None = None,
        progress: Callable[[str, int, int], None] = lambda label, done, total: None,
    ) -> None:
        self.setup, self.estimator, self.controller = setup, setup.estimator, setup.controller
        self.has_estimate = self.is_confirmed = False
        self.stopped_by: StopRun | None = None
        self.ignites_in: float | None = None
        self._new = setup.criteria[0]
        self.objection: str | None = None  # the latest reason for which the task was not confirmed
        self.confirmed_at: int | None = None  # the cycle of the latest test, if it passed

        electrodes = copy.deepcopy(setup.electrodes).to(setup.device)
        self.gate = Gate(
            setup.tissue,
            electrodes,
            setup.clock,
            setup.limits,
            setup.minutes,
            journal,
            setup.device,
            missing=setup.noise.missing,
        )
        self.gate.rest.restore({"resting_rates": setup.resting_rates})
        self.gate.open(checkpoint)
        self.reserve()
        inherent_noise = float(getattr(setup.tissue, "expected_noise", 0.0))  # as of counting spikes
        noise = replace(setup.noise, recording=max(setup.noise.recording, inherent_noise))
        self.channels = Channels(
            self.gate,
            setup.task,
            electrodes,
            gaps=self.estimator.fits_tissue,
            kept=setup.kept,
            observation=noise.observation(setup.clock.max_hertz),
        )
        self.feed = Feed(self.estimator, self.channels, setup.device)
        self.gate.listeners.append(self.feed)
        # Without an estimate, as after a resume, all that the task could ask for is taken to be learned.
        self.gate.rest.sustained = lambda rates: self.feed.sustained(rates) if self.has_estimate else rates
        self.milestones = Milestones(**checkpoint["record"]["milestones"]) if checkpoint else Milestones()
        self.schedule = Schedule(setup, self.gate, self.milestones)
        self.measurements = Measurements(setup, self.gate, self.milestones)

        self.bench = Bench(
            task=setup.task,
            rule=copy.deepcopy(setup.rule).to(setup.device),
            electrodes=electrodes,
            noise=noise,
            probe=self.channels.probe,
            rng=stream(setup.seed, f"bench from cycle {self.gate.cycles}" if self.gate.cycles else "bench"),
            device=setup.device,
            progress=progress,
            clock=setup.clock,
            limits=setup.limits,
            cycles=lambda: self.gate.cycles,
            effort=setup.effort,
            resumed=self.gate.cycles > 0,
            phase=self.gate.phase,
            criteria=setup.criteria,
            belief=self.estimator.belief,
        )
        self.estimator.attach(replace(self.bench, probe=self.feed.probe))
        self.controller.attach(self.bench)
        self.test = LearnedTest(self.estimator, self._present, self.channels.unresponsive, self._sequence)
        if checkpoint:
            self._restore(checkpoint)
        self._journal = journal

    def reserve(self, upkeep: int = 0) -> None:
        """Keep time back for the last trials, and for so many cycles of `upkeep` between two episodes."""
        clock, gaps = self.setup.clock, max(0, self._new.episode_count("after") - 1)
        cycles = min(clock.seconds(upkeep * gaps), UPKEEP_SHARE * 60 * (self.setup.minutes or 0))
        probes = sum(map(self._new.trial_count, ("training", "test")))
        self.gate.reserved = cycles + clock.seconds(probes=probes)

    def catch_up(self) -> None:
        """Collect the answer that a rig still owes, and then give the estimator every earlier trial."""
        self.gate.collect_open_trial()
        if self._journal and not self.has_estimate and self._journal.read().trials:
            self.channels.check()  # an estimator that needs no new survey would begin with a blind cycle
            self.feed.drop()  # the journal holds them too
            trials = [
                trial
                for trial in self._journal.read().trials
                if not any(criterion.holds_out(trial.stimulation) for criterion in self.setup.criteria)
            ]
            self.estimator.recall(self.channels.recalled(trials))

    def survey(self) -> None:
        """Make the first estimate of the connectivity."""
        marks, earlier_probes = self.milestones, self.gate.probes
        try:
            with self.gate.phase("survey"):
                self.estimator.calibrate(*self.channels.recording(self.estimator.survey))
        finally:
            marks.survey_probes += self.gate.probes - earlier_probes
            marks.first_probes = marks.first_probes or marks.survey_probes
        self.feed.drop("stimulate")  # the survey has already seen what a quieting cycle did
        self.feed.deliver()
        self.has_estimate = True
        if marks.upkeep_from is None and self.setup.stop_when_learned:
            marks.learned_at = None  # living tissue may have drifted since
        if self.setup.stop_when_learned and (reason := self.estimator.obstacle()):
            raise StopRun(reason)

    def record_accuracy_before(self) -> None:
        """Measure a classification on the untrained tissue."""
        if not (self.gate.cycles or self.measurements.history.trials):
            earlier_probes = self.gate.probes
            self.record_accuracy("before")
            self.milestones.survey_probes += self.gate.probes - earlier_probes
            for number in range(self._new.episode_count("before")):
                self.play("before", number)

    def play(self, when: str, number: int) -> None:
        """Let the tissue play an episode. Since playing teaches, a check of its activity at rest follows."""

        def present(sent: Tensor) -> Tensor:
            self.bench.progress("playing", number, self._new.episode_count(when))  # which heeds Ctrl-C
            return self.estimator.calibration.rates(self.channels.probe(sent, silence=False))

        name, earlier_probes = f"{when}/episode_{number}", self.gate.probes
        recorder = replace(self.test.recorder, present=present, rng=stream(self.setup.seed, name))
        with self.gate.phase(EPISODES):
            self.measurements.history.trials |= self._new.play(recorder, name)
            self.gate.rest.due_at = 0
            self.gate.probe(torch.zeros(1, self.bench.electrodes.width))
        self.milestones.survey_probes += self.gate.probes - earlier_probes
        self.feed.join()
        self.feed.deliver()

    def next_phase(self) -> Phase | None:
        """Return the phase of the next cycle, or None if the run is over."""
        return self.schedule.next_phase(self.estimator.priming_stimulus())

    def choose_stimulus(self, phase: Phase) -> Tensor:
        """Return the stimulation [E] for a cycle of `phase`."""
        estimator, controller = self.estimator, self.controller
        if phase.priming is not None:
            return phase.priming
        if phase.name == "resting":
            return torch.zeros(self.bench.electrodes.width)
        choose = controller.hold if phase.name == "upkeep" else controller.plan
        amplitudes = choose(estimator.network, estimator.rule, phase.cycles_left)
        if self.setup.stop_when_learned and phase.name == "training":
            self._stop_without_progress()
        return self.bench.electrodes.deliver(amplitudes)

    @contextmanager
    def controller_at_work(self, phase: Phase) -> Iterator[None]:
        """Let the controller go on planning during the block. The tissue stays on the caller's thread."""
        state = (self.estimator.network, self.estimator.rule, phase.cycles_left)
        with ThreadPoolExecutor(1, "planner") as planner:
            work = self.controller.work_while_held(*state) if phase.is_planned else None
            pending = work and planner.submit(work)
            yield
        if pending:
            pending.result()

    def check_learned(self) -> None:
        """Note the first cycle at which the recordings confirm the task."""
        while self.channels.has_changed:  # the estimate has been fed a failing channel
            self.survey()
        self.is_confirmed = self.milestones.learned_at is None and not self._follows_plan() and self.confirm()
        if self.is_confirmed:
            self.milestones.learned_at = self.gate.cycles

    def confirm(self, last: bool = False) -> bool:
        """Ask the test of "learned". If this is the `last` chance, it may not put the decision off."""
        started, plan = self.gate.seconds, self.controller.forecast()
        with self.gate.phase("confirmation"):
            verdict = self.test(last, is_between_plans=plan is not None and not plan.cycles_left)
        self.confirmed_at = self.gate.cycles if verdict.learned else None
        if verdict.learned:
            self.milestones.confirmation_seconds = self.gate.seconds - started
        self.feed.deliver(cycles=False)
        if verdict.final and (last or self.setup.stop_when_learned):
            raise StopRun(verdict.reason)
        self.objection = None if verdict.learned else verdict.reason or self.objection
        # A quieting cycle during the test has changed what it found.
        return verdict.learned and not (self.channels.has_changed or self.feed.has_cycles)

    def record_accuracy(self, name: str) -> None:
        """Send the trials of one of a graded task's figures; see `Criterion.trial_count`."""
        if self._new.trial_count(name):
            # Their order leaves the run's own randomness alone.
            recorder = replace(self.test.recorder, rng=stream(self.setup.seed, f"{name} trials"))
            with self.gate.phase("held-out" if name == "test" else "accuracy"):
                self.measurements.history.trials |= self._new.record(recorder, name)

    def result(
        self, status: str, success: bool = False, reason: str | None = None, error: str | None = None
    ) -> Result:
        marks, measurements, gate = self.milestones, self.measurements, self.gate
        stimulation, rates = gate.arrays()
        upkeep = stimulation[:0] if marks.upkeep_from is None else stimulation[marks.upkeep_from :]
        metrics, sources = measurements.metrics()
        activation = self.setup.task.physics.activation
        return Result(
            status=status,
            success=success,
            reason=reason,
            test=self.test.name if self.has_estimate else None,
            confidence=1 - RISK if self.confirmed_at == gate.cycles else None,
            left_out=dict(self.test.left_out),
            lost_channels=describe_lost(self.channels.lost),
            judged_on=measurements.judged_on,
            cycles=gate.cycles,
            budget=self.setup.cycles,
            budget_minutes=self.setup.minutes,
            upkeep_cycles=len(upkeep),
            upkeep_mean_stimulation=float(np.abs(upkeep).mean()) if len(upkeep) else None,
            started_at=measurements.started_at,
            wall_seconds=measurements.wall_seconds,
            tissue_seconds=gate.seconds,
            tissue_minutes=gate.seconds / 60,
            idle_minutes=gate.idle_seconds / 60,
            minutes_by_phase={name: seconds / 60 for name, seconds in gate.seconds_by_phase.items()},
            probes_per_cycle=self.schedule.probes_per_cycle,
            quietings=gate.quietings,
            lasts_at_rest_minutes=measurements.lasting[0],
            lasts_in_use_minutes=measurements.lasting[1],
            ignites_in_minutes=self.ignites_in,
            metrics=metrics,
            metric_sources=sources,
            error=error,
            estimate=measurements.network.get("estimate", np.zeros((0, 0))),
            weights=measurements.network.get("weights"),
            stimulation=stimulation,
            rates=rates,
            scalars=measurements.history.scalars(),
            responses=measurements.history.responses(),
            network=None if status == "running" else trained_network(measurements.network, activation),
            rule=measured_rule(measurements.network),
            task=self.setup.task.describe(),
            **{name: value for name, value in asdict(marks).items() if name in Result.__annotations__},
        )

    def snapshot(self) -> dict[str, Any]:
        """Return what checkpoint.pt holds: tensors and plain containers."""
        record = self.measurements.snapshot() | {
            "milestones": asdict(self.milestones),
            "decisions": self.test.risk.decisions,
        }
        state = self.gate.snapshot() | {"record": record}
        if simulator := self.setup.simulator:
            state["tissue"] = simulator.state_dict()
            state["trainer"] = {
                "test": self.test.snapshot(),
                "estimator": self.estimator.snapshot(),
                "controller": self.controller.snapshot(),
                "channels": self.channels.snapshot(),
                "last_objection": self.objection,
                "rng": self.bench.rng.bit_generator.state,
            }
            return state
        state["recording_fault"] = isinstance(self.stopped_by, RecordingFault)
        if self.bench.rule.has_state(self.setup.task.signs().to(self.setup.device)):
            # A new survey finds the weights again, but no probe shows the rule's state.
            state["rule"] = dict(self.estimator.rule.fork().state_dict())
        return state

    def _restore(self, state: dict[str, Any]) -> None:
        self.measurements.restore(state["record"])
        self.test.risk.decisions = state["record"]["decisions"]
        if simulator := self.setup.simulator:
            simulator.load_state_dict(state["tissue"])
            trainer = state["trainer"]
            for name in ("estimator", "controller", "test", "channels"):
                if name in trainer:  # a part that a migration has dropped starts afresh
                    getattr(self, name).restore(trainer[name])
            self.has_estimate, self.objection = "estimator" in trainer, trainer.get("last_objection")
            self.bench.rng.bit_generator.state = trainer["rng"]
        if "rule" in state:
            self.estimator.rule.load_state_dict(state["rule"])

    def _stop_without_progress(self) -> None:
        """End a planner's run if further training would only risk what the tissue has learned."""
        if (plan := self.controller.forecast()) is None:
            return
        # Under noise, no plan foresees a rise that comes from drift, or from unrecorded cells' synapses.
        network, marks = self.estimator.network.with_solver(ROUGH), self.milestones
        now = float(network(network.weights.new_zeros(self.bench.electrodes.width)).mean())
        marks.resting_rate = before = now if marks.resting_rate is None else marks.resting_rate
        tolerated = min(criterion.tolerated_rise for criterion in self.setup.criteria)
        if now >= before + tolerated and not self.estimator.belief().observation.is_exact:
            raise NoFurtherProgress(
                f"the mean rate at rest has risen from {before:.3f} to {now:.3f}, which may lead to ignition"
            )
        if plan.is_past_best:
            raise NoFurtherProgress(
                "training has stopped raising the accuracy, and might lose what it has gained"
            )
        if not plan.improves:
            gain = "raise the accuracy" if self._new.is_graded else "come near the task"
            raise NoFurtherProgress(f"no further plan is predicted to {gain}")

    def _follows_plan(self) -> bool:
        """Say whether a graded task's plan should be finished before the test is asked.

        Exact recordings would confirm it at the first cycle that reaches the accuracy, with no room for new
        rows. Under noise, the test's own error asks for that room.
        """
        if not (self._new.is_graded and self.estimator.belief().observation.is_exact):
            return False
        plan, phase = self.controller.forecast(), self.schedule.next_phase()
        return bool(plan and phase and plan.works and 0 < plan.cycles_left < phase.cycles_left)

    def _present(self, stimulation: Tensor) -> Tensor:
        """Record the responses to a task's inputs, and let the estimator learn from them at once."""
        rates = self.channels.probe(stimulation, silence=False)
        self.feed.deliver(cycles=False)
        return rates

    def _sequence(self, stimulation: Tensor) -> Tensor:
        rates = self.channels.sequence(stimulation)
        self.feed.deliver(cycles=False)
        return rates
