"""Builds a run from its configuration, and names all that is wrong with it in one message."""

import functools
import re
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

from torch import Tensor

from stimtrain.configuration import checks
from stimtrain.configuration.factories import (
    accepted,
    factory,
    make_electrodes,
    make_estimator,
    make_physics,
    make_rule,
)
from stimtrain.configuration.keys import Config, with_defaults
from stimtrain.configuration.run_config import RunConfig
from stimtrain.errors import InputError, refuse
from stimtrain.files.feasibility import refuse_impossible
from stimtrain.files.labelled import classification_from_file
from stimtrain.files.problem import started_from, wired
from stimtrain.files.wiring.connectome import read_wiring
from stimtrain.model.network import Network
from stimtrain.ranges import PositiveCount, problems
from stimtrain.rig.limits import Limits
from stimtrain.rig.trial import Clock
from stimtrain.runs.resuming import stored_plasticity_seconds, stored_rows
from stimtrain.runs.run_folder import RunFolder
from stimtrain.tasks.base import Task
from stimtrain.tasks.classification import Classification
from stimtrain.tasks.contradictions import contradictions
from stimtrain.tasks.digits import digits
from stimtrain.tissue.base import Noise, SimulatedTissue
from stimtrain.training.setup import Setup, device_problems, limit_problems, tissue_problems

Part = TypeVar("Part")

PLAIN_KEYS = ("upkeep", "upkeep_stimulation", "stop_when_learned", "seed", "device", "minutes", "effort")
PROVISIONAL_COUNT = 1024  # of electrodes, for checking the rest before an external tissue says its own


def build_setup(run_config: RunConfig) -> Setup:
    """Build the tissue last, and only if all else is sound, since building a rig may open hardware."""
    parts = _Parts(run_config)
    config = parts.config
    if run_config.is_external:
        tissue = _connect(config["tissue"])
        n_neurons, count = config["n_neurons"] or int(tissue.n_neurons), _count(config["electrodes"], tissue)
        if (n_neurons, count) != (parts.task.n_neurons, parts.count) or config["electrodes"].get("file"):
            parts = _Parts(run_config, n_neurons, count)
    else:
        tissue = parts.simulate()
    return Setup(
        tissue=tissue,
        **{name: getattr(parts, name) for name in ("task", "controller", "estimator", "rule", "electrodes")},
        **{name: getattr(parts, name) for name in ("noise", "clock", "limits")},
        **{key: config[key] for key in PLAIN_KEYS},
        cycles=config["cycles"],
        kept=parts.kept,
        resting_rates=parts.take_over(tissue) if config["after"] else None,
        plasticity_seconds=stored_plasticity_seconds(run_config.home),
        settings=run_config.settings(),
        overrides=run_config.overrides,
        true_rule=None if run_config.is_external else getattr(tissue, "true_rule", parts.true_rule),
    )


class _Parts:
    """All but the tissue. A part is skipped if a value or another part that it needs is at fault."""

    def __init__(self, run_config: RunConfig, n_neurons: int | None = None, count: int | None = None) -> None:
        config, attempt = run_config.readable_config(), self._attempt
        self.config, self._run_config, self._lineage = config, run_config, run_config.lineage()
        self._problems = checks.value_problems(run_config) + device_problems(config["device"])
        self._bad_keys = {re.split("[ .=]", problem)[0] for problem in self._problems}
        self._problems += checks.combination_problems(run_config)
        self._seed = 0 if "seed" in self._bad_keys else self._lineage[0].values["seed"]  # the tissue's
        self.count = count or config["electrodes"].get("count", 0)
        if self.count is None or (self.count and "electrodes" in self._bad_keys):
            self.count = PROVISIONAL_COUNT

        self.noise = attempt("noise", lambda: Noise(**config["noise"]))
        self.clock = attempt("clock", lambda: Clock(**config["clock"]))
        self.limits = attempt("limits", lambda: Limits(**config["limits"]))
        self.controller = attempt("controller", lambda: factory("controller", config["controller"])())
        self.estimator = attempt("estimator", lambda: make_estimator(config, run_config.choices["estimator"]))
        built = attempt("task", lambda: self._first_task(n_neurons), "n_neurons")
        # Without a task, a stand-in still lets the rule and the electrodes be checked.
        first, self._network = built or (digits(), None)
        own_rule = first.physics.rule
        self.true_rule = self.rule = attempt("rule", lambda: make_rule("rule", config["rule"], own_rule))
        if checks.has_true_rule(run_config):
            base = self.rule if self.rule and run_config.choices["true_rule"] == "same" else own_rule
            self.true_rule = attempt("true_rule", lambda: make_rule("true_rule", config["true_rule"], base))
        if run_config.is_external and not n_neurons:  # the file's shape can be checked once the rig is known
            config = config | {"electrodes": {k: v for k, v in config["electrodes"].items() if k != "file"}}
        layout = functools.partial(make_electrodes, config, first, self._seed, self.count or None)
        self.electrodes = attempt("electrodes", layout, "stimulation")
        self.task, self._tasks = first, [first]  # the oldest first
        if built:
            attempt("task", self._add_later_tasks)
        if built and self.limits:
            self._problems += limit_problems(self.limits, *self._tasks)
        if not checks.rewiring_keys(config["tissue"]):
            self._check_reach(self._network)
        refuse(list(dict.fromkeys(self._problems)))

    @property
    def kept(self) -> list[Task]:
        """The earlier tasks, the latest first."""
        return self._tasks[-2::-1]

    def simulate(self) -> Any:
        assert self._network is not None
        config, first, network = self.config, self._tasks[0], self._network.to(self.config["device"])
        make = factory(
            "tissue", config["tissue"], mismatch=config["mismatch"], noise=self.noise, seed=self._seed
        )
        layout = accepted(make, task_cells=first.input_output_neurons())
        if self.count:
            inputs = first.inputs.any(0).nonzero()[:, 0].tolist()
            outputs = [int(cell) for cell in first.describe().get("output_neurons", ())]
            layout = accepted(make, n_electrodes=self.count, task_electrodes=inputs, task_cells=outputs)
            if "n_electrodes" not in layout:
                raise InputError(
                    f"tissue={self._run_config.choices['tissue']} is stimulated neuron by neuron, so it "
                    "cannot take electrodes=mea: use tissue=culture or tissue=mature"
                )
        tissue = self._attempt("tissue", lambda: make(network, self.true_rule, **layout))
        if checks.rewiring_keys(config["tissue"]):
            self._check_reach(getattr(tissue, "wiring", None))
        refuse(self._problems)
        return tissue

    def take_over(self, tissue: Any) -> Tensor | None:
        """Put a simulator where the earlier run left it, and return that run's baseline of rates at rest."""
        is_simulated = not self._run_config.is_external
        simulator = tissue if is_simulated and isinstance(tissue, SimulatedTissue) else None
        state = RunFolder(self._lineage[-2].home or "").read_state(self.config["device"], simulator) or {}
        if is_simulated:
            if not (simulator and "tissue" in state):
                raise InputError(f"after={self.config['after']} has no checkpoint of its tissue")
            simulator.load_state_dict(state["tissue"])
        return state.get("resting_rates")

    def _check_reach(self, network: Network | None) -> None:
        if network is not None and not self.count:  # on an array, the inputs are no neurons
            self._attempt("task", lambda: refuse_impossible(self._tasks[-1], network, self.true_rule))

    def _task_factory(self, run_config: RunConfig, n_neurons: int | None) -> Callable[..., Any]:
        make = factory("task", run_config.readable_config("task")["task"], n_neurons=n_neurons)
        # Another release may read or split the table otherwise, and would score rows that were trained on.
        if make.func is classification_from_file and (rows := stored_rows(run_config.home)):
            make = functools.partial(Classification, **accepted(Classification, **make.keywords) | rows)
        if self.count and not accepted(make, n_electrodes=self.count):
            raise InputError(
                f"task={run_config.choices['task']} is defined on single neurons, which electrodes=mea "
                "cannot single out: use an association, a classification, or a task that takes n_electrodes"
            )
        if self.count:
            make.keywords["n_electrodes"] = self.count
        if isinstance(make.keywords.get("physics"), dict):  # changes to the task's own, which only it knows
            make.keywords["physics"] = make_physics(make.keywords.pop("physics"), make().physics)
        return make

    def _first_task(self, n_neurons: int | None) -> tuple[Task, Network | None]:
        config, is_simulated = self._lineage[0].readable_config("task"), not self._run_config.is_external
        make_task = self._task_factory(self._lineage[0], n_neurons or config["n_neurons"])
        if config["wiring"] is not None and is_simulated and not self.count:
            return wired(make_task, read_wiring(config["wiring"], **config["connectome"]), self._seed)
        if config["weights"] is not None and is_simulated:
            options = {key: config["connectome"][key] for key in checks.FILE_OPTIONS}
            return started_from(make_task, config["weights"], **options)
        if not isinstance(task := make_task(), Task):
            raise InputError(f"task._target_ must build a Task, got {type(task).__name__}")
        return task, task.naive_network(self._seed) if is_simulated else None

    def _add_later_tasks(self) -> None:
        for later in self._lineage[1:]:
            task = self._task_factory(later, self.task.n_neurons)()
            task.physics, task.cell_names = self.task.physics, self.task.describe().get("cell_names")
            if later.home is None:  # a run that has begun must resume
                refuse([problem for kept in self._tasks for problem in contradictions(task, kept)])
            self.task = task
            self._tasks.append(task)

    def _attempt(self, key: str, build: Callable[[], Part], *needs: str) -> Part:
        """What `build` returns. If it cannot, the configuration is refused before the part is used."""
        try:
            if self._bad_keys.isdisjoint((key, *needs)):
                return build()
        except InputError as error:
            self._problems += str(error).splitlines()
        except (ValueError, TypeError) as error:
            if unknown := re.search(r"unexpected keyword argument '(\w+)'", cause := str(error)):
                cause = f"it takes no key {unknown[1]} (to remove a default, add ~{key}.{unknown[1]})"
            self._problems.append(f"{key}: {cause}")
        return None  # type: ignore[return-value]


def _connect(section: Config) -> Any:
    make = factory("tissue", section)
    try:
        tissue = make()
    except Exception as error:
        raise InputError(
            f"{section['_target_']} could not be built: {type(error).__name__}: {error}"
        ) from error
    refuse(tissue_problems(tissue))
    return tissue


def _count(electrodes: Config, tissue: Any) -> int:
    """Return how many electrodes an external tissue's array has, or 0 if it is given no array."""
    given, own, name = (
        electrodes.get("count", 0),
        getattr(tissue, "n_electrodes", None),
        type(tissue).__name__,
    )
    if given is None and own is None:
        raise InputError(f"{checks.NEEDS_COUNT}, or give {name} an attribute n_electrodes")
    if given == 0 or own is None:
        return given
    refuse(problems(name, {"n_electrodes": PositiveCount}, {"n_electrodes": own}))
    refuse([] if given in (None, own) else [f"electrodes.count is {given}, but {name}.n_electrodes is {own}"])
    return int(own)


def ignored_keys(run_config: RunConfig, setup: Setup) -> list[str]:
    """Return a warning for each typed key that has no effect. Users label sweeps with keys of their own."""
    config, typed, known = run_config.values, run_config.overridden, with_defaults({})
    # The keys of every other section go to a part, which refuses those that it does not know.
    unread = [key for key in config if key not in known | run_config.choices]
    unread += [f"stimulation.{key}" for key in config["stimulation"] if key not in known["stimulation"]]
    causes = {
        key: "nothing reads this key, so it only labels the run"
        for key in typed
        if {key, key.split(".")[0]} & set(unread)
        and f"${{{key.split('.')[0]}" not in str(run_config.overrides)
    }
    for section in ("clock", "noise"):
        for name, value in asdict(getattr(setup, section)).items():
            if value != config[section].get(name, value):
                causes[f"{section}.{name}"] = f"this simulator's own is {str(value).lower()}"
    if not setup.upkeep:
        causes["upkeep_stimulation"] = "it needs upkeep=CYCLES"
    if config["task"].get("test_file"):
        causes["task.test_share"] = causes["task.split_seed"] = "task.test_file has the held-out rows"
    if setup.electrodes.count and not run_config.is_external:
        of_light = ("tissue.opsin", "tissue.deaf", "tissue.crosstalk")
        causes |= dict.fromkeys(of_light, "it describes stimulation by light, not electrodes=mea")
    return [f"{key} is ignored: {cause}." for key, cause in causes.items() if key in typed]
