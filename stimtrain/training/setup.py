"""All that defines a run, checked before the tissue is touched."""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import torch
from torch import Tensor

from stimtrain.control.base import Controller
from stimtrain.errors import refuse
from stimtrain.estimation.base import Estimator
from stimtrain.memory import memory_problems
from stimtrain.model.plasticity import USUAL_SECONDS, PlasticityRule
from stimtrain.ranges import Count, Positive, PositiveCount, Switch, problems
from stimtrain.rig.handover import Handover
from stimtrain.rig.limits import Limits
from stimtrain.rig.trial import Clock
from stimtrain.tasks.base import Task
from stimtrain.tasks.criterion import Criterion, Probing
from stimtrain.tissue.base import Noise, SimulatedTissue, Tissue
from stimtrain.tissue.electrodes import Electrodes


@dataclass(frozen=True)
class Setup:
    """The arguments of `train`, with their defaults filled in. `settings` adds to the run's description.

    The electrodes are narrowed to the limits, and the clock takes on the `timing` of a simulator, if any.

    Attributes:
        kept: tasks that the tissue has learned and must keep, the latest first.
        resting_rates: [N], as an earlier run on this tissue first recorded them.
        plasticity_seconds: that a cycle's plasticity stands for; by default the cycle's own.
    """

    task: Task
    tissue: Tissue | Handover
    controller: Controller
    estimator: Estimator
    rule: PlasticityRule
    electrodes: Electrodes
    noise: Noise
    cycles: Any  # None becomes the task's own budget, in as many seconds of plasticity
    upkeep: Count = 0
    upkeep_stimulation: Switch = True
    stop_when_learned: Switch = True
    seed: Count = 0
    device: str = "cpu"
    minutes: Positive | None = None
    clock: Clock = field(default_factory=Clock)
    limits: Limits = field(default_factory=Limits)
    effort: str = "quick"
    settings: dict[str, Any] = field(default_factory=dict)
    overrides: Sequence[str] = ()
    true_rule: PlasticityRule | None = None  # a simulator's, for plots only
    kept: Sequence[Task] = ()
    resting_rates: Tensor | None = None
    plasticity_seconds: float | None = None

    def __post_init__(self) -> None:
        n, electrodes = self.task.n_neurons, self.electrodes
        causes = device_problems(self.device) + tissue_problems(self.tissue) + memory_problems(n)
        kept = [("task to keep", task) for task in self.kept]
        for name, part in (("tissue", self.tissue), ("electrodes", electrodes), *kept):
            if (size := getattr(part, "n_neurons", n)) != n:
                causes.append(f"n_neurons is {n} for the task, but {size} for the {name}")
        kinds = {"cycles": Count | None, "effort": Literal["quick", "thorough"]}
        causes += problems("", Setup.__annotations__ | kinds, vars(self))
        causes += _width_problems(self.task, self.tissue, electrodes)
        needs = {
            "take readings with gaps (noise.missing=true)": self.noise.missing,
            "find what electrodes reach (electrodes.count)": electrodes.count,
        }
        causes += [
            f"{type(self.estimator).__name__} cannot {what}: use estimator=twin"
            for what, is_needed in needs.items()
            if is_needed and not self.estimator.fits_tissue
        ]
        if self.limits.allow_runaway and not self.simulator:
            causes.append(
                "limits.allow_runaway is for simulated tissue only: a living one that fires by itself is not "
                "stimulated further"
            )
        if not (isinstance(self.tissue, Handover) or callable(getattr(self.tissue, "sequence", None))):
            causes += [
                f"{task.name} is a task in time, and {type(self.tissue).__name__} has no method sequence(), "
                "which gives the rates under probes that follow each other with no rest"
                for task in (self.task, *self.kept)
                if any(criterion.sequences is not None for criterion in task.criteria())
            ]
        timing = getattr(self.simulator, "timing", {})
        causes += [
            f"clock.{name}={getattr(self.clock, name):g} cannot apply: this simulator's own is {own:g}"
            for name, own in timing.items()
            if getattr(self.clock, name) not in (own, getattr(Clock, name))
        ]
        refuse(causes + limit_problems(self.limits, self.task, *self.kept))
        clock = replace(self.clock, **timing)
        exposure, row_seconds = clock.probe_seconds * clock.max_hertz, clock.seconds(probes=1)
        tasks = [
            task.with_exposure(exposure).with_row_seconds(row_seconds) for task in (self.task, *self.kept)
        ]
        seconds = self.plasticity_seconds or clock.cycle_seconds
        if set_cycle := getattr(self.simulator, "set_cycle", None):
            set_cycle(seconds)
        if set_row := getattr(self.simulator, "set_row", None):
            set_row(row_seconds)
        vars(self).update(
            clock=clock,
            cycles=math.ceil(self.task.cycles * USUAL_SECONDS / seconds)
            if self.cycles is None
            else self.cycles,
            electrodes=self.limits.narrow(electrodes),
            task=tasks[0],
            kept=tasks[1:],
            rule=self.rule.for_cycle(seconds),
            true_rule=self.true_rule and self.true_rule.for_cycle(seconds),
            noise=replace(
                self.noise, counting=self.noise.counting or getattr(self.simulator, "counts_spikes", False)
            ),
        )

    @functools.cached_property
    def simulator(self) -> SimulatedTissue | None:
        """The tissue, if it can be rewound."""
        return self.tissue if isinstance(self.tissue, SimulatedTissue) else None

    @functools.cached_property
    def criteria(self) -> list[Criterion[Any]]:
        """Those of the new task, and then those of the kept ones. All must last as long as any."""
        clock, new = self.clock, self.task.criteria()
        criteria = new + [criterion for task in self.kept for criterion in task.criteria()]
        probing = Probing(
            clock.probe_seconds, clock.seconds(probes=1) / clock.cycle_seconds, self.electrodes.low < 0
        )
        lasts = max(criterion.lasts for criterion in criteria)
        for place, criterion in enumerate(criteria):
            criterion.is_kept = place >= len(new)
            criterion.probing, criterion.lasts = probing, lasts
        return criteria

    def describe(self) -> dict[str, Any]:
        """What run.json holds, but for the task."""
        parts = ("controller", "estimator", "rule", "tissue")
        values = ("cycles", "minutes", "upkeep", "upkeep_stimulation", "stop_when_learned", "seed", "device")
        settings = {"task": self.task.name, "n_neurons": self.task.n_neurons}
        settings |= {name: type(getattr(self, name)).__name__ for name in parts}
        settings |= {name: getattr(self, name) for name in (*values, "effort")}
        settings |= {key: value for key, value in self.settings.items() if value is not None}
        for section in ("noise", "clock", "limits"):
            settings |= {f"{section}.{name}": value for name, value in asdict(getattr(self, section)).items()}
        activation, bound = self.task.physics.activation, getattr(self.rule, "bound", None)
        return {
            "settings": settings,
            "overrides": list(self.overrides),
            "activation": {"softness": activation.softness, "saturation": activation.saturation},
            "stimulation_range": (self.electrodes.low, self.electrodes.high),
            "cycle_seconds": self.clock.cycle_seconds,
            "plasticity_seconds": self.plasticity_seconds,
            "clock": asdict(self.clock),
            "bound": bound if isinstance(bound, int | float) and math.isfinite(bound) else None,
        }


def _width_problems(task: Task, tissue: Any, electrodes: Electrodes) -> list[str]:
    """Say where the task or the tissue expects stimuli of another width than the electrodes send."""
    width, causes = electrodes.width, []
    sent = f"electrodes.count={width}" if electrodes.count else f"one number for each of {width} neurons"
    if not electrodes.n_neurons == getattr(tissue, "n_neurons", None) == task.n_neurons:
        return []  # which is reported already
    if len(task.inputs) and (own := task.inputs.shape[1]) != width:
        causes.append(f"the task's inputs are for {own} electrodes, but a stimulus has {sent}")
    if getattr(tissue, "n_electrodes", None) not in (None, width):
        causes.append(f"the tissue has n_electrodes={tissue.n_electrodes}, but a stimulus has {sent}")
    return causes


def limit_problems(limits: Limits, *tasks: Task) -> list[str]:
    inputs = (part for task in tasks for part in (task.inputs, task.probed_inputs, task.confirming_inputs))
    return next(filter(None, (limits.input_problems(part) for part in inputs if len(part))), [])


def device_problems(name: Any) -> list[str]:
    try:
        device = torch.device(str(name))
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        return [f"device must be cpu, cuda or cuda:<index>, got {name!r}"]
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        build = "" if torch.version.cuda else ", and this build of torch has no CUDA"
        return [
            f"device={name} needs a GPU, but {torch.cuda.device_count()} were found{build}: use device=cpu"
        ]
    return []


def tissue_problems(tissue: Any) -> list[str]:
    name = type(tissue).__name__
    causes = [
        f"{name} is not a tissue: it has no method {method}()"
        for method in ("probe", "stimulate")
        if not (isinstance(tissue, Handover) or callable(getattr(tissue, method, None)))
    ]
    return causes + problems(
        name, {"n_neurons": PositiveCount}, {"n_neurons": getattr(tissue, "n_neurons", None)}
    )
