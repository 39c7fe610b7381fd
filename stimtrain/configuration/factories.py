"""Makes the rule, the electrodes, the estimator or any `_target_` from its section of the configuration."""

import functools
import inspect
import pkgutil
import sys
from collections.abc import Callable
from typing import Any

import torch

from stimtrain.configuration.keys import own_values
from stimtrain.configuration.trust import is_own_part
from stimtrain.errors import InputError
from stimtrain.estimation.base import Estimator
from stimtrain.files.reach import read_reach
from stimtrain.model.plasticity import PlasticityRule
from stimtrain.model.rules import HebbianRule
from stimtrain.tasks.base import Task
from stimtrain.tissue.electrodes import Electrodes

Section = dict[str, Any]


def factory(key: str, section: Section, **extra: Any) -> Callable[..., Any]:
    """The section's `_target_`, with its other keys bound as arguments."""
    if not isinstance(name := section.get("_target_"), str):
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
    arguments = {argument: value for argument, value in section.items() if argument != "_target_"}
    if key != "tissue" and not is_own_part(f"{key}._target_", name):
        # A class that stands in for one of ours need not know the keys that ours has gained since.
        defaults = [
            argument for argument, value in arguments.items() if value in own_values(f"{key}.{argument}")
        ]
        for argument in filter(functools.partial(_rejects, target), defaults):
            del arguments[argument]
    for argument, value in arguments.items():
        if isinstance(value, dict) and "_target_" in value:
            make = factory(f"{key}.{argument}", value)
            # An optimiser, for one, can be made only once there is a tensor to optimise.
            arguments[argument] = make if argument in getattr(target, "FACTORY_ARGUMENTS", ()) else make()
    return functools.partial(target, **arguments | extra)


def make_rule(key: str, section: Section, base: PlasticityRule) -> PlasticityRule:
    """The section's own class, or else `base` with the parameters that the section sets."""
    given = {name: value for name, value in section.items() if value is not None}
    inhibition = given.pop("inhibition", None)
    if inhibition not in (None, "hebbian", "anti_hebbian"):
        raise InputError(f"{key}.inhibition must be hebbian or anti_hebbian, got {inhibition!r}")
    rule = factory(key, given)() if "_target_" in given else base
    changes = {} if "_target_" in given else given
    if not isinstance(rule, PlasticityRule):
        raise InputError(f"{key}._target_ must build a PlasticityRule, got {type(rule).__name__}")
    if not changes and inhibition is None:
        return rule
    if not isinstance(rule, HebbianRule):
        raise InputError(f"{key} sets parameters of the Hebbian rule, but the rule is {type(rule).__name__}")
    rule = rule.replace(**changes)
    return rule if inhibition is None else rule.with_inhibition(inhibition == "hebbian")


def make_electrodes(config: Section, task: Task, seed: int, count: int | None = None) -> Electrodes:
    layout = dict(config["electrodes"])
    limits = {name: layout.pop(name) for name in ("positive_only", "levels") if name in layout}
    reach = None
    layout.pop("count", None)
    file = layout.pop("file", None) if count else None
    if layout:
        make_reach = factory("electrodes", layout)
        reach = make_reach(task.n_neurons, **{"seed": seed} if takes(make_reach, "seed") else {})
    low, high = (
        own if config["stimulation"][end] is None else config["stimulation"][end]
        for end, own in zip(("min", "max"), task.physics.stimulation_range, strict=True)
    )
    known = torch.as_tensor(read_reach(file, task.n_neurons, count)) if file and count else None
    return Electrodes(task.n_neurons, (low, high), reach=reach, count=count, known_reach=known, **limits)


def make_estimator(config: Section, name: str) -> Estimator:
    make = factory("estimator", config["estimator"])
    if not config["learn_rule"]:
        return make()
    if not takes(make, "learn_rule"):
        raise InputError(
            f"learn_rule=true needs an estimator that fits the rule: use tracking or twin, not {name}"
        )
    return make(learn_rule=True)


def takes(function: Callable[..., Any], argument: str) -> bool:
    return argument in inspect.signature(function).parameters


def _rejects(function: Callable[..., Any], argument: str) -> bool:
    try:
        inspect.signature(function).bind_partial(**{argument: None})
    except TypeError:
        return True
    except ValueError:  # a compiled class may have no signature
        pass
    return False
