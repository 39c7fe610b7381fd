"""Makes the rule, the electrodes, the estimator or any `_target_` from its section of the configuration."""

import functools
import inspect
import pkgutil
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch

from stimtrain.configuration.keys import Config, is_own_part
from stimtrain.errors import InputError, refuse
from stimtrain.estimation.base import Estimator
from stimtrain.files.reach import read_reach
from stimtrain.model.activation import Activation
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rules import HebbianRule
from stimtrain.ranges import problems
from stimtrain.tasks.base import Physics, Task
from stimtrain.tissue.electrodes import Electrodes


def factory(key: str, section: Config, **extra: Any) -> functools.partial:
    """The section's `_target_`, with its other keys bound as arguments."""
    arguments = dict(section)
    if not isinstance(name := arguments.pop("_target_", None), str):
        raise InputError(f"{key}._target_ must be a name such as module.Class, got {name!r}")
    # A user's own classes may be in the working directory. So may a stranger's files, if that is a shared
    # run's folder, and libraries' optional imports would find them: it is searched only when needed.
    if not is_own_part(f"{key}._target_", name) and "" not in sys.path:
        sys.path.append("")
    try:
        target = pkgutil.resolve_name(name)
    except Exception as error:  # importing runs the user's code
        raise InputError(f"cannot import {key}._target_={name}: {type(error).__name__}: {error}") from error
    if not callable(target):
        raise InputError(f"{key}._target_={name} is not a class or a function")
    for argument, value in arguments.items():
        if isinstance(value, dict) and "_target_" in value:
            make = factory(f"{key}.{argument}", value)
            # An optimiser, for one, can be made only once there is a tensor to optimise.
            arguments[argument] = make if argument in getattr(target, "FACTORY_ARGUMENTS", ()) else make()
    return functools.partial(target, **arguments | extra)


def make_rule(key: str, section: Config, base: PlasticityRule) -> PlasticityRule:
    """The section's own class, or else `base` with the parameters that the section sets."""
    given = {name: value for name, value in section.items() if value is not None}
    refuse(problems(key, {"inhibition": Literal["hebbian", "anti_hebbian"]}, given))
    inhibition = given.pop("inhibition", None)
    rule, changes = (factory(key, given)(), {}) if "_target_" in given else (base, given)
    if not isinstance(rule, PlasticityRule):
        raise InputError(f"{key}._target_ must build a PlasticityRule, got {type(rule).__name__}")
    if not changes and inhibition is None:
        return rule
    if not isinstance(rule, HebbianRule):
        raise InputError(f"{key} sets parameters of the Hebbian rule, but the rule is {type(rule).__name__}")
    rule = rule.replace(**changes)
    return rule if inhibition is None else rule.with_inhibition(inhibition == "hebbian")


def make_physics(section: Config, base: Physics) -> Physics:
    """A task's own physics, `base`, with what `+task.physics.KEY` sets."""
    changes: Config = {name: tuple(v) if isinstance(v, list) else v for name, v in section.items()}
    if isinstance(rule := changes.get("rule"), dict):
        changes["rule"] = make_rule("task.physics.rule", rule, base.rule)
    if isinstance(curve := changes.get("activation"), dict):
        own = {name: getattr(base.activation, name) for name in Activation.CONSTANTS}
        is_users = "_target_" in curve
        changes["activation"] = (
            factory("task.physics.activation", curve)() if is_users else Activation(**own | curve)
        )
    return replace(base, **changes)


def make_electrodes(config: Config, task: Task, seed: int, count: int | None = None) -> Electrodes:
    layout = {name: value for name, value in config["electrodes"].items() if name != "count"}
    options = {name: layout.pop(name) for name in ("positive_only", "levels") if name in layout}
    if count and (file := layout.pop("file", None)):
        options["known_reach"] = torch.as_tensor(read_reach(file, task.n_neurons, count))
    if layout:
        make_reach = factory("electrodes", layout)
        options["reach"] = make_reach(task.n_neurons, **accepted(make_reach, seed=seed))
    low, high = (
        own if config["stimulation"][end] is None else config["stimulation"][end]
        for end, own in zip(("min", "max"), task.physics.stimulation_range, strict=True)
    )
    return Electrodes(task.n_neurons, (low, high), count=count, **options)


def make_estimator(config: Config, name: str) -> Estimator:
    make = factory("estimator", config["estimator"])
    if config["learn_rule"] and not accepted(make, learn_rule=True):
        raise InputError(
            f"learn_rule=true needs an estimator that fits the rule: use tracking or twin, not {name}"
        )
    return make(learn_rule=True) if config["learn_rule"] else make()


def accepted(function: Callable[..., Any], **offered: Any) -> Config:
    """Return those of the `offered` arguments that `function` has a parameter for."""
    return {name: value for name, value in offered.items() if name in inspect.signature(function).parameters}
