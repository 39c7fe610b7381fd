"""Checks on a configuration's plain values, all made before anything is built."""

import math
from typing import Any

from stimtrain.configuration.keys import leaves
from stimtrain.configuration.run_config import RunConfig
from stimtrain.memory import memory_problems
from stimtrain.training.setup import count_problems, device_problems, effort_problems, minutes_problems

LEAST = {"cycles": 0, "n_neurons": 1, "threads": 1, "seed": 0, "upkeep": 0, "electrodes.count": 1}
MAY_BE_NULL = ("cycles", "n_neurons", "threads", "electrodes.count", "stimulation.min", "stimulation.max")
NUMBERS = ("mismatch", "stimulation.min", "stimulation.max")
SWITCHES = ("learn_rule", "stop_when_learned", "upkeep_stimulation", "report", "electrodes.positive_only")
FILE_OPTIONS = ("rows", "entry", "kinds", "weight")  # those of `connectome` that also serve weights=FILE
NEEDS_COUNT = "electrodes=mea needs the number of electrodes: add electrodes.count=E"


def value_problems(run_config: RunConfig) -> dict[str, str]:
    """What is wrong with each key that has a bad value."""
    problems: dict[str, str] = {}
    for key, value in leaves(run_config.values):
        is_users_own = run_config.is_external and key.startswith("tissue.")
        if is_users_own or (value is None and key in MAY_BE_NULL):
            continue
        if found := _problems(key, value):
            problems[key] = found[0]
    return problems


def combination_problems(run_config: RunConfig) -> list[str]:
    config, problems = run_config.values, []
    if config["wiring"] is None:
        given = [key for key, value in config["connectome"].items() if value not in (None, False)]
        given = [key for key in given if config["weights"] is None or key not in FILE_OPTIONS]
        problems += [f"connectome.{key} needs a connectome: set wiring=FILE" for key in given]
    elif config["weights"] is not None:
        problems.append("weights=FILE already says which synapses exist: leave out wiring")
    if "count" in config["electrodes"]:
        problems += _array_problems(run_config)
    if not run_config.is_external:
        if config["tissue"].get("plasticity") == "stdp" and has_true_rule(run_config):
            problems.append("true_rule does not apply to tissue.plasticity=stdp, which has rules of its own")
        keys = rewiring_keys(config["tissue"])
        if config["weights"] is not None and config["tissue"].get("grown"):
            keys.append("tissue.grown=0")
        if keys and (config["wiring"], config["weights"]) != (None, None):
            problems.append(f"this culture would change the wiring that is given: add {' '.join(keys)}")
        return problems
    if not config["tissue"].get("_target_"):
        problems.append("tissue=external needs your class: add tissue._target_=module.Class")
    advice = ": pass your class its own keys as +tissue.key=value"
    if (choice := run_config.choices["tissue"]) == "remote":
        problems, advice = problems + _remote_problems(config["tissue"]), ""
    simulated_only = {
        "mismatch": config["mismatch"],
        "true_rule": has_true_rule(run_config),
        "wiring": config["wiring"],
        "weights": config["weights"],
    }
    return problems + [
        f"{key} describes a simulated tissue, and does not reach tissue={choice}{advice}"
        for key, is_set in simulated_only.items()
        if is_set
    ]


def has_true_rule(run_config: RunConfig) -> bool:
    parameters = run_config.values["true_rule"].values()
    return run_config.choices["true_rule"] != "same" or any(value is not None for value in parameters)


def rewiring_keys(tissue: dict[str, Any]) -> list[str]:
    """Return the overrides that would keep a culture from changing the synapses and types it is given."""
    off = {"density": 1, "shuffled": False}
    return [f"tissue.{key}={value}".lower() for key, value in off.items() if tissue.get(key, value) != value]


def _array_problems(run_config: RunConfig) -> list[str]:
    config, problems = run_config.values, []
    if config["electrodes"]["count"] is None and run_config.choices["tissue"] != "external":
        problems.append(NEEDS_COUNT)
    if config["wiring"] is not None:
        problems.append("wiring puts a task's inputs on named cells, which electrodes=mea cannot single out")
    return problems


def _remote_problems(section: dict[str, Any]) -> list[str]:
    size, host, port = (section.get(key) for key in ("n_neurons", "host", "port"))
    problems = [f"tissue.{problem}" for problem in _problems("n_neurons", size)]
    if size is None:
        problems = ["tissue=remote needs the rig's number of neurons: add tissue.n_neurons=N"]
    if not (type(port) is int and 0 <= port < 2**16):
        problems.append(f"tissue.port must be a whole number from 0 to 65535, got {port!r}")
    if not (isinstance(host, str) and host):
        problems.append(f"tissue.host must be an address of this computer, got {host!r}")
    return problems


def _problems(key: str, value: Any) -> list[str]:
    if key in LEAST:
        problems = count_problems(key, value, LEAST[key])
        return problems or (memory_problems(value) if key == "n_neurons" else [])
    if key in SWITCHES:
        return [] if isinstance(value, bool) else [f"{key} must be true or false, got {value!r}"]
    if key == "minutes":
        return minutes_problems(value)
    if key == "effort":
        return effort_problems(value)
    if key == "device":
        return device_problems(value)
    if key in NUMBERS and not (type(value) in (int, float) and math.isfinite(value)):
        return [f"{key} must be a finite number, got {value!r}"]
    if key == "mismatch" and not 0 <= value <= 1:
        return [f"mismatch must be between 0 and 1, got {value}"]
    items = value if isinstance(value, list) else [value]
    if any(isinstance(item, float) and math.isnan(item) for item in items):
        return [f"{key} must be a number, got {value}"]
    return []
