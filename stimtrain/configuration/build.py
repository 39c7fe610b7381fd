"""Builds a run from its configuration, and names all that is wrong with it in one message."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from stimtrain.configuration.checks import (
    FILE_OPTIONS,
    NEEDS_COUNT,
    combination_problems,
    has_true_rule,
    rewiring_keys,
    value_problems,
)
from stimtrain.configuration.factories import factory, make_electrodes, make_estimator, make_rule, takes
from stimtrain.configuration.run_config import RunConfig
from stimtrain.errors import InputError, refuse
from stimtrain.files.feasibility import refuse_impossible
from stimtrain.model.network import Network
from stimtrain.rig.clock import Clock
from stimtrain.rig.limits import Limits
from stimtrain.runs.run_folder import RunFolder
from stimtrain.tasks.base import Task
from stimtrain.tissue.base import SimulatedTissue
from stimtrain.tissue.noise import Noise
from stimtrain.training.setup import Setup, count_problems, limit_problems, tissue_problems

Part = TypeVar("Part")

PROVISIONAL_COUNT = 1024  # of electrodes, for checking the rest before an external tissue says its own


def check(run_config: RunConfig, known_problems: dict[str, str]) -> None:
    """Refuse the configuration for the problems already known, by key, and for any others."""
    _Builder(run_config, known_problems)


def build_setup(run_config: RunConfig) -> Setup:
    """Build the tissue last, and only if all else is sound, since building a rig may open hardware."""
    builder = _Builder(run_config, {})
    config = run_config.readable_config()
    if run_config.is_external:
        tissue = _connect(
            config["tissue"], builder.count if run_config.choices["tissue"] == "remote" else None
        )
        n_neurons, count = config["n_neurons"] or int(tissue.n_neurons), _count(config["electrodes"], tissue)
        if (n_neurons, count) != (builder.task.n_neurons, builder.count) or config["electrodes"].get("file"):
            builder = _Builder(run_config, {}, n_neurons, count)
    else:
        tissue = builder.simulate()
    return Setup(
        builder.task,
        tissue,
        builder.controller,
        builder.estimator,
        builder.rule,
        builder.electrodes,
        builder.noise,
        builder.task.cycles if config["cycles"] is None else config["cycles"],
        **{
            key: config[key]
            for key in ("upkeep", "upkeep_stimulation", "stop_when_learned", "seed", "device", "minutes")
        },
        clock=builder.clock,
        limits=builder.limits,
        effort=config["effort"],
        settings=run_config.settings(),
        overrides=run_config.overrides,
        true_rule=None if run_config.is_external else getattr(tissue, "true_rule", builder.true_rule),
    )


class _Builder:
    """Builds all but the tissue. It skips a part if a value or another part that it needs is at fault."""

    def __init__(
        self,
        run_config: RunConfig,
        known_problems: dict[str, str],
        n_neurons: int | None = None,
        count: int | None = None,
    ) -> None:
        self._run_config, config, attempt = run_config, run_config.readable_config(), self._attempt
        self._bad_values = known_problems | value_problems(run_config)
        self._problems = [*self._bad_values.values(), *combination_problems(run_config)]
        self._lineage = [run_config]  # oldest first; the tissue is the oldest's
        while earlier := self._lineage[0].earlier():
            self._lineage.insert(0, earlier)
        self._seed = 0 if "seed" in self._bad_values else self._lineage[0].values["seed"]
        self.count = count or config["electrodes"].get("count", 0)
        if self.count is None or "electrodes.count" in self._bad_values:
            self.count = PROVISIONAL_COUNT

        self.noise = attempt("noise", lambda: Noise(**config["noise"]))
        self.clock = attempt("clock", lambda: Clock(**config["clock"]))
        self.limits = attempt("limits", lambda: Limits(**config["limits"]))
        self.controller = attempt("controller", lambda: factory("controller", config["controller"])())
        self.estimator = attempt("estimator", lambda: make_estimator(config, run_config.choices["estimator"]))
        built = attempt("task", lambda: self._first_task(n_neurons), "n_neurons")
        # Without a task, a stand-in still lets the rule and the electrodes be checked.
        first, self.network = built or (_stand_in(), None)
        self.rule = attempt("rule", lambda: make_rule("rule", config["rule"], first.physics.rule))
        base = self.rule if self.rule and run_config.choices["true_rule"] == "same" else first.physics.rule
        self.true_rule = self.rule
        if has_true_rule(run_config):
            self.true_rule = attempt("true_rule", lambda: make_rule("true_rule", config["true_rule"], base))
        if run_config.is_external and not n_neurons:  # the file's shape can be checked once the rig is known
            config = config | {"electrodes": {k: v for k, v in config["electrodes"].items() if k != "file"}}
        self.electrodes = attempt(
            "electrodes",
            lambda: make_electrodes(config, first, self._seed, self.count or None),
            "stimulation",
        )
        self.task = self._first = self._newest = first
        if built:
            attempt("task", self._add_later_tasks)
        if built and self.limits:
            self._problems += limit_problems(self.limits, self.task)
        if not rewiring_keys(config["tissue"]):
            self._check_reach(self.network)
        refuse(list(dict.fromkeys(self._problems)))

    def simulate(self) -> Any:
        config, device = self._run_config.readable_config(), self._run_config.values["device"]
        assert self.network is not None
        make = factory(
            "tissue", config["tissue"], mismatch=config["mismatch"], noise=self.noise, seed=self._seed
        )
        network = self.network.to(device)
        cells = {"task_cells": self._first.input_output_neurons()} if takes(make, "task_cells") else {}
        if self.count:
            cells = self._array(make)
        tissue = self._attempt("tissue", lambda: make(network, self.true_rule, **cells))
        if rewiring_keys(config["tissue"]):
            self._check_reach(getattr(tissue, "wiring", None))
        refuse(self._problems)
        if earlier := self._run_config.earlier():
            state = RunFolder(earlier.home or "").read_state(device)
            if not (state and "tissue" in state and isinstance(tissue, SimulatedTissue)):
                raise InputError(f"after={config['after']} has no checkpoint of its tissue")
            tissue.load_state_dict(state["tissue"])
        return tissue

    def _check_reach(self, network: Network | None) -> None:
        if network is not None and not self.count:  # on an array, the inputs are no neurons
            self._attempt("task", lambda: refuse_impossible(self._newest, network, self.true_rule))

    def _array(self, make: Callable[..., Any]) -> dict[str, Any]:
        """Return what a simulator needs to lay out an array that suits the first task."""
        if not takes(make, "n_electrodes"):
            raise InputError(
                f"tissue={self._run_config.choices['tissue']} is stimulated neuron by neuron, so it cannot "
                "take electrodes=mea: use tissue=culture or tissue=mature"
            )
        wanted = {
            "n_electrodes": self.count,
            "task_electrodes": self._first.inputs.any(0).nonzero()[:, 0].tolist(),
            "task_cells": [int(cell) for cell in self._first.describe().get("output_neurons", ())],
        }
        return {name: value for name, value in wanted.items() if takes(make, name)}

    def _task_factory(self, run_config: RunConfig, n_neurons: int | None) -> Callable[..., Any]:
        make = factory("task", run_config.readable_config("task")["task"], n_neurons=n_neurons)
        if self.count and not takes(make, "n_electrodes"):
            raise InputError(
                f"task={run_config.choices['task']} is defined on single neurons, which electrodes=mea "
                "cannot single out: use an association, a classification, or a task that takes n_electrodes"
            )
        return functools.partial(make, n_electrodes=self.count) if self.count else make

    def _first_task(self, n_neurons: int | None) -> tuple[Task, Network | None]:
        config = self._lineage[0].readable_config("task")
        make_task = self._task_factory(self._lineage[0], n_neurons or config["n_neurons"])
        if config["wiring"] is not None and not (self._run_config.is_external or self.count):
            from stimtrain.files.problem import wired
            from stimtrain.files.wiring.connectome import read_wiring

            return wired(make_task, read_wiring(config["wiring"], **config["connectome"]), self._seed)
        if config["weights"] is not None and not self._run_config.is_external:
            from stimtrain.files.problem import started_from

            options = {key: config["connectome"][key] for key in FILE_OPTIONS}
            return started_from(make_task, config["weights"], **options)
        task = make_task()
        if not isinstance(task, Task):
            raise InputError(f"task._target_ must build a Task, got {type(task).__name__}")
        return task, None if self._run_config.is_external else task.naive_network(self._seed)

    def _add_later_tasks(self) -> None:
        tasks = [self.task]
        for later in self._lineage[1:]:
            from stimtrain.configuration.contradictions import contradictions
            from stimtrain.tasks.joint import Joint

            kept = self.task
            self._newest = self._task_factory(later, kept.n_neurons)()
            self._newest.physics = kept.physics
            self._newest.cell_names = kept.describe().get("cell_names")
            self.task = Joint(self._newest, kept)
            # A run that an earlier release let start must still resume.
            if later is self._run_config and later.home is None:
                refuse([problem for task in tasks for problem in contradictions(self._newest, task)])
            tasks.append(self._newest)

    def _attempt(self, key: str, build: Callable[[], Part], *needs: str) -> Part:
        """What `build` returns. If it cannot, the configuration is refused before the part is used."""
        try:
            if not any(bad.split(".")[0] in (key, *needs) for bad in self._bad_values):
                return build()
        except InputError as error:
            self._problems += str(error).splitlines()
        except (ValueError, TypeError) as error:
            self._problems.append(f"{key}: {error}")
        return None  # type: ignore[return-value]


def _stand_in() -> Task:
    from stimtrain.tasks.digits import digits

    return digits()


def _count(electrodes: dict[str, Any], tissue: Any) -> int:
    """Return how many electrodes an external tissue's array has, or 0 if it is given no array."""
    if "count" not in electrodes:
        return 0
    given, own = electrodes["count"], getattr(tissue, "n_electrodes", None)
    if own is None:
        refuse([] if given else [f"{NEEDS_COUNT}, or give {type(tissue).__name__} an attribute n_electrodes"])
        return given
    name = f"{type(tissue).__name__}.n_electrodes"
    refuse(count_problems(name, own, 1))
    refuse([] if given in (None, own) else [f"electrodes.count is {given}, but {name} is {own}"])
    return int(own)


def _connect(section: dict[str, Any], count: int | None) -> Any:
    make = factory("tissue", section)
    if count and takes(make, "n_electrodes"):
        make = functools.partial(make, n_electrodes=count)
    try:
        tissue = make()
    except Exception as error:
        raise InputError(
            f"{section['_target_']} could not be built: {type(error).__name__}: {error}"
        ) from error
    refuse(tissue_problems(tissue))
    return tissue
