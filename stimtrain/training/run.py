"""The live state of a run: its parts wired together, saved and restored as one."""

import copy
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from stimtrain.control.goal import goal_for, obstacle
from stimtrain.control.priming import priming_stimulus
from stimtrain.estimation.base import Bench
from stimtrain.randomness import stream
from stimtrain.rig.channels import Channels, RecordingFault, describe_lost
from stimtrain.rig.gate import Gate, StopRun, perform_on
from stimtrain.rig.journal import Journal
from stimtrain.tasks.classification import Classification
from stimtrain.training import accuracy
from stimtrain.training.feed import Feed
from stimtrain.training.parts import parts_of
from stimtrain.training.result import Result
from stimtrain.training.schedule import Milestones, Phase, Schedule
from stimtrain.training.scoring.measurements import Measurements
from stimtrain.training.setup import Setup
from stimtrain.training.stopping.learned import LearnedTest
from stimtrain.training.stopping.runaway import runaway
from stimtrain.training.trained import trained_network


class AtItsBest(StopRun):
    """The task is not learned, and training on would make it no better."""


class Run:
    """All that the loop works on. Given a `checkpoint`, which is an earlier `snapshot`, it goes on from it.

    A simulated tissue is rewound to the checkpoint with all else, and repeats exactly what was lost. Any
    other keeps what it was sent, so its protocol comes from the `journal`, which its estimator may recall.

    Attributes:
        has_estimate: false until the tissue is surveyed, unless the estimate was restored.
        stopped_by: what ended the run early, if anything did.
        confirmation: the estimator's own test of "learned" if it has one, and else `test`.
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
        self._parts = parts_of(setup.task)
        self.objection: str | None = None  # the latest reason for which the task was not confirmed
        self.looked_at: int | None = None  # the cycle of the latest test

        perform, electrodes = perform_on(setup.tissue), copy.deepcopy(setup.electrodes).to(setup.device)
        self.gate = Gate(
            perform,
            electrodes,
            setup.clock,
            setup.limits,
            setup.minutes,
            journal,
            setup.device,
            missing=setup.noise.missing,
        )
        self.gate.open(checkpoint)
        if isinstance(new := self._parts[0], Classification):
            last_trials = sum(accuracy.trial_count(new, name) for name in ("training", "test"))
            self.gate.reserved = setup.clock.seconds(probes=last_trials)
        inherent_noise = float(getattr(setup.tissue, "expected_noise", 0.0))  # as of counting spikes
        noise = replace(setup.noise, recording=max(setup.noise.recording, inherent_noise))
        self.channels = Channels(
            self.gate,
            setup.task,
            electrodes,
            replace=not self.estimator.checks_channels,
            gaps=self.estimator.handles_gaps,
            observation=noise.observation(setup.clock.max_hertz),
        )
        self.feed = Feed(self.estimator, self.channels, setup.device)
        self.gate.listeners.append(self.feed)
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
        )
        self.estimator.attach(replace(self.bench, probe=self.feed.probe))
        self.controller.attach(self.bench)
        present = partial(self.channels.probe, silence=False)
        self.test = LearnedTest(
            self.bench, self.estimator, self._present, self.channels.unresponsive, self._plan_has_ended
        )
        self.confirmation = self.estimator.confirmation(present) or self.test
        if checkpoint:
            self._restore(checkpoint)
        self._journal = journal

    def catch_up(self) -> None:
        """Collect the answer that a rig still owes, and then give the estimator every earlier trial."""
        self.gate.collect_open_trial()
        if self._journal and not self.has_estimate and self._journal.read().trials:
            self.channels.check()  # an estimator that needs no new survey would begin with a blind cycle
            self.feed.drop()  # the journal holds them too
            trials = self._journal.read().trials
            self.estimator.recall(self.channels.recalled(accuracy.without_held_out(trials, self._parts)))

    def survey(self) -> None:
        """Make the first estimate of the connectivity."""
        marks, earlier_probes = self.milestones, self.gate.probes
        try:
            with self.gate.phase("survey"):
                self.confirmation.surveyed(*self.channels.recording(self.estimator.survey))
        finally:
            marks.survey_probes += self.gate.probes - earlier_probes
            marks.first_probes = marks.first_probes or marks.survey_probes
        self.feed.drop("stimulate")  # the survey has already seen what a quieting cycle did
        self.feed.deliver()
        self.has_estimate = True
        if marks.upkeep_from is None and self.setup.stop_when_learned:
            marks.learned_at = None  # living tissue may have drifted since
        if self.setup.stop_when_learned and (reason := obstacle(self.bench, self.estimator)):
            raise StopRun(reason)

    def record_accuracy_before(self) -> None:
        """Measure a classification on the untrained tissue."""
        if not (self.gate.cycles or self.measurements.history.trials):
            earlier_probes = self.gate.probes
            self.record_accuracy("before")
            self.milestones.survey_probes += self.gate.probes - earlier_probes

    def next_phase(self) -> Phase | None:
        """Return the phase of the next cycle, or None if the run is over."""
        return self.schedule.next_phase(priming_stimulus(self.bench, self.estimator))

    def choose_stimulus(self, phase: Phase) -> Tensor:
        """Return the stimulation [E] for a cycle of `phase`."""
        estimator, controller = self.estimator, self.controller
        if phase.priming is not None:
            return phase.priming
        if phase.name == "resting":
            return torch.zeros(self.bench.electrodes.width)
        if (aim := goal_for(self.bench, estimator)) is not None:
            controller.aim(aim)
        choose = controller.hold if phase.name == "upkeep" else controller.plan
        amplitudes = choose(estimator.network, estimator.rule, phase.cycles_left)
        if self.setup.stop_when_learned and phase.name == "training":
            self._stop_if_at_its_best()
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
        started = self.gate.seconds
        with self.gate.phase("confirmation"):
            verdict, self.looked_at = self.confirmation(last), self.gate.cycles
        if verdict.learned:
            self.milestones.confirmation_seconds = self.gate.seconds - started
        self.feed.deliver(cycles=False)
        if verdict.final and (last or self.setup.stop_when_learned):
            raise StopRun(verdict.reason)
        self.objection = None if verdict.learned else verdict.reason or self.objection
        # A quieting cycle during the test has changed what it found.
        return verdict.learned and not (self.channels.has_changed or self.feed.has_cycles)

    def record_accuracy(self, name: str) -> None:
        """Send a classification's trials for one of `accuracy.METRICS`, and keep their answers."""
        if isinstance(task := self._parts[0], Classification) and accuracy.trial_count(task, name):
            with self.gate.phase("held-out" if name == "test" else "accuracy"):
                trials = accuracy.record(self.test.recorder, task, name, self.setup.seed)
            self.measurements.history.trials |= accuracy.as_arrays(name, trials)

    def result(
        self, status: str, success: bool = False, reason: str | None = None, error: str | None = None
    ) -> Result:
        marks, measurements, gate = self.milestones, self.measurements, self.gate
        stimulation, rates = gate.arrays()
        upkeep = stimulation[:0] if marks.upkeep_from is None else stimulation[marks.upkeep_from :]
        return Result(
            status=status,
            success=success,
            reason=reason,
            test=self.confirmation.test,
            confidence=self.confirmation.confidence if self.looked_at == gate.cycles else None,
            left_out=dict(self.test.left_out),
            lost_channels=describe_lost(self.channels.lost | self.estimator.stuck_channels()),
            judged_on=measurements.judged_on,
            cycles=gate.cycles,
            budget=self.setup.cycles,
            budget_minutes=self.setup.minutes,
            learned_at=marks.learned_at,
            separated_at=marks.separated_at,
            learned_lost_at=marks.learned_lost_at,
            separated_lost_at=marks.separated_lost_at,
            upkeep_cycles=len(upkeep),
            upkeep_mean_stimulation=float(np.abs(upkeep).mean()) if len(upkeep) else None,
            started_at=measurements.started_at,
            wall_seconds=measurements.wall_seconds,
            separated_seconds=marks.separated_seconds,
            tissue_seconds=gate.seconds,
            tissue_minutes=gate.seconds / 60,
            idle_minutes=gate.idle_seconds / 60,
            minutes_by_phase={name: seconds / 60 for name, seconds in gate.seconds_by_phase.items()},
            first_probes=marks.first_probes,
            probes_per_cycle=self.schedule.probes_per_cycle,
            quietings=gate.quietings,
            lasts_at_rest_minutes=measurements.lasting[0],
            lasts_in_use_minutes=measurements.lasting[1],
            ignites_in_minutes=self.ignites_in,
            metrics=measurements.metrics,
            error=error,
            estimate=measurements.network.get("estimate", np.zeros((0, 0))),
            weights=measurements.network.get("weights"),
            stimulation=stimulation,
            rates=rates,
            scalars=measurements.history.scalars(),
            responses=measurements.history.responses(),
            network=None
            if status == "running"
            else trained_network(
                measurements.network, self.setup.task.physics.activation, measurements.judged_on
            ),
            task=self.setup.task.describe(),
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
            state["trainer"] = self.confirmation.snapshot() | {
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
        self.test.risk.decisions = state["record"].get("decisions", 0)
        if simulator := self.setup.simulator:
            simulator.load_state_dict(state["tissue"])
            self.estimator.restore(state["trainer"]["estimator"])
            self.controller.restore(state["trainer"]["controller"])
            self.confirmation.restore(state["trainer"])
            self.objection = state["trainer"].get("last_objection")
            if "channels" in state["trainer"]:  # format 1 had none
                self.channels.restore(state["trainer"]["channels"])
            self.bench.rng.bit_generator.state = state["trainer"]["rng"]
            self.has_estimate = True
        elif "rule" in state:
            self.estimator.rule.load_state_dict(state["rule"])

    def _plan_has_ended(self) -> bool:
        plan = self.controller.forecast()
        return plan is not None and not plan.cycles_left

    def _stop_if_at_its_best(self) -> None:
        """End a planner's run if further training would only risk what the tissue has learned."""
        if (plan := self.controller.forecast()) is None:
            return
        if reason := runaway(self.bench, self.estimator):
            raise AtItsBest(reason)
        if not plan.improves:
            is_graded = isinstance(self.setup.task, Classification)
            gain = "raise the accuracy" if is_graded else "come near the task"
            raise AtItsBest(f"no further plan is predicted to {gain}")

    def _follows_plan(self) -> bool:
        """Say whether a classification's plan should be finished before the test is asked.

        Exact recordings would confirm it at the first cycle that reaches the accuracy, with no room for new
        rows. Under noise, the test's own error asks for that room.
        """
        if not (isinstance(self._parts[0], Classification) and self.test.recorder.is_exact):
            return False
        plan, phase = self.controller.forecast(), self.schedule.next_phase()
        return bool(plan and phase and plan.works and plan.ends and 0 < plan.cycles_left < phase.cycles_left)

    def _present(self, stimulation: Tensor) -> Tensor:
        """Record the responses to a task's inputs, and let the estimator learn from them at once."""
        rates = self.channels.probe(stimulation, silence=False)
        self.feed.deliver(cycles=False)
        return rates
