"""All that defines a run, checked before the tissue is touched."""

import functools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from typing import Any

import torch

from stimtrain.control.base import Controller
from stimtrain.errors import refuse
from stimtrain.estimation.base import Estimator
from stimtrain.memory import memory_problems
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.rig.clock import Clock, is_number
from stimtrain.rig.handover import Handover
from stimtrain.rig.limits import Limits
from stimtrain.tasks.base import Task
from stimtrain.tissue.base import SimulatedTissue, Tissue
from stimtrain.tissue.electrodes import Electrodes
from stimtrain.tissue.noise import Noise


@dataclass(frozen=True)
class Setup:
    """The arguments of `train`, with their defaults filled in. `settings` adds to the run's description.

    The electrodes are narrowed to the limits, and the clock takes on the `timing` of a simulator, if any.
    """

    task: Task
    tissue: Tissue | Handover
    controller: Controller
    estimator: Estimator
    rule: PlasticityRule
    electrodes: Electrodes
    noise: Noise
    cycles: int
    upkeep: int = 0
    upkeep_stimulation: bool = True
    stop_when_learned: bool = True
    seed: int = 0
    device: str = "cpu"
    minutes: float | None = None
    clock: Clock = field(default_factory=Clock)
    limits: Limits = field(default_factory=Limits)
    effort: str = "quick"
    settings: dict[str, Any] = field(default_factory=dict)
    overrides: Sequence[str] = ()
    true_rule: PlasticityRule | None = None  # a simulator's, for plots only

    def __post_init__(self) -> None:
        problems = [
            problem
            for name in ("cycles", "upkeep", "seed")
            for problem in count_problems(name, getattr(self, name))
        ]
        problems += device_problems(self.device) + tissue_problems(self.tissue) + effort_problems(self.effort)
        for name, part in (("tissue", self.tissue), ("electrodes", self.electrodes)):
            if (size := getattr(part, "n_neurons", self.task.n_neurons)) != self.task.n_neurons:
                problems.append(f"n_neurons is {self.task.n_neurons} for the task, but {size} for the {name}")
        problems += width_problems(self.task, self.tissue, self.electrodes)
        problems += estimator_problems(self.estimator, self.electrodes, self.noise)
        problems += memory_problems(self.task.n_neurons)
        timing = getattr(self.simulator, "timing", {})
        problems += [
            f"clock.{name}={getattr(self.clock, name):g} cannot apply: this simulator's own is {own:g}"
            for name, own in timing.items()
            if getattr(self.clock, name) not in (own, getattr(Clock, name))
        ]
        refuse(problems + minutes_problems(self.minutes) + limit_problems(self.limits, self.task))
        object.__setattr__(self, "clock", replace(self.clock, **timing))
        object.__setattr__(self, "electrodes", self.limits.narrow(self.electrodes))
        exposure = self.clock.probe_seconds * self.clock.max_hertz
        object.__setattr__(self, "task", self.task.with_exposure(exposure))
        if getattr(self.simulator, "counts_spikes", False):
            object.__setattr__(self, "noise", replace(self.noise, counting=True))

    @functools.cached_property
    def simulator(self) -> SimulatedTissue | None:
        """The tissue, if it can be rewound."""
        return self.tissue if isinstance(self.tissue, SimulatedTissue) else None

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
            "clock": asdict(self.clock),
            "bound": bound if isinstance(bound, int | float) and math.isfinite(bound) else None,
        }


def count_problems(name: str, value: Any, least: int = 0) -> list[str]:
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return []
    return [f"{name} must be a whole number of at least {least}, got {value!r}"]


def minutes_problems(minutes: Any) -> list[str]:
    if minutes is None or (is_number(minutes) and minutes > 0):
        return []
    return [f"minutes must be a finite number above 0, got {minutes!r}"]


def effort_problems(effort: Any) -> list[str]:
    return [] if effort in ("quick", "thorough") else [f"effort must be quick or thorough, got {effort!r}"]


def width_problems(task: Task, tissue: Any, electrodes: Electrodes) -> list[str]:
    """Say where the task or the tissue expects stimuli of another width than the electrodes send."""
    width, problems = electrodes.width, []
    sent = f"electrodes.count={width}" if electrodes.count else f"one number for each of {width} neurons"
    if electrodes.n_neurons != task.n_neurons:
        return []  # which is reported already
    if len(task.inputs) and task.inputs.shape[1] != width:
        problems.append(
            f"the task's inputs are for {task.inputs.shape[1]} electrodes, but a stimulus has {sent}"
        )
    if (own := getattr(tissue, "n_electrodes", None)) not in (
        None,
        width,
    ) and tissue.n_neurons == task.n_neurons:
        problems.append(f"the tissue has n_electrodes={own}, but a stimulus has {sent}")
    return problems


def estimator_problems(estimator: Estimator, electrodes: Electrodes, noise: Noise) -> list[str]:
    """Say what the rig asks of the estimator that it cannot do."""
    needs = (
        (noise.missing and not estimator.handles_gaps, "take readings with gaps (noise.missing=true)"),
        (electrodes.count and not estimator.learns_reach, "find what electrodes reach (electrodes.count)"),
    )
    return [f"{type(estimator).__name__} cannot {what}: use estimator=twin" for lacks, what in needs if lacks]


def limit_problems(limits: Limits, task: Task) -> list[str]:
    inputs = [part for part in (task.inputs, task.probed_inputs, task.confirming_inputs) if len(part)]
    return limits.input_problems(torch.cat(inputs)) if inputs else []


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
    problems = [
        f"{name} is not a tissue: it has no method {method}()"
        for method in ("probe", "stimulate")
        if not (isinstance(tissue, Handover) or callable(getattr(tissue, method, None)))
    ]
    return problems + count_problems(f"{name}.n_neurons", getattr(tissue, "n_neurons", None), 1)
