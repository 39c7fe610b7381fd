"""Checks on a configuration's plain values, all made before anything is built."""

import math
from typing import Annotated, Literal

from pydantic import Field

from stimtrain.configuration.keys import Config, leaves
from stimtrain.configuration.run_config import RunConfig
from stimtrain.memory import memory_problems
from stimtrain.ranges import Count, Number, Positive, PositiveCount, Probability, Switch, problems

KINDS = {  # of the keys that no part checks, or only once the tissue is connected
    **dict.fromkeys(("seed", "upkeep"), Count),
    **dict.fromkeys(("n_neurons", "threads", "electrodes.count"), PositiveCount | None),
    **dict.fromkeys(("stimulation.min", "stimulation.max"), Number | None),
    **dict.fromkeys(("learn_rule", "stop_when_learned", "upkeep_stimulation", "report"), Switch),
    "electrodes.positive_only": Switch,
    "cycles": Count | None,
    "minutes": Positive | None,
    "mismatch": Probability,
    "effort": Literal["quick", "thorough"],
}
REMOTE_KINDS = {
    "n_neurons": Annotated[int, Field(description="a whole number (add tissue.n_neurons=N)", ge=1)],
    "port": Annotated[int, Field(description="a whole number from 0 to 65535", ge=0, le=65535)],
    "host": Annotated[str, Field(description="an address of this computer", min_length=1)],
}
FILE_OPTIONS = ("rows", "entry", "kinds", "weight")  # those of `connectome` that also serve weights=FILE
NEEDS_COUNT = "electrodes=mea needs the number of electrodes: add electrodes.count=E"


def value_problems(run_config: RunConfig) -> list[str]:
    """Say what is wrong with each key that has a bad value. Each line begins with its key."""
    values = dict(leaves(run_config.values | ({"tissue": None} if run_config.is_external else {})))
    found = problems("", KINDS, values) + [
        f"{key} must be a number, got {value}"
        for key, value in values.items()
        for item in (value if isinstance(value, list) else [value])
        if key not in KINDS and isinstance(item, float) and math.isnan(item)
    ]
    if run_config.choices["tissue"] == "remote":
        found += problems("tissue", REMOTE_KINDS, run_config.values["tissue"])
    return found + (memory_problems(values["n_neurons"]) if type(values["n_neurons"]) is int else [])


def combination_problems(run_config: RunConfig) -> list[str]:
    config, tissue, found = run_config.values, run_config.choices["tissue"], []
    if config["wiring"] is None:
        given = [key for key, value in config["connectome"].items() if value not in (None, False)]
        given = [key for key in given if config["weights"] is None or key not in FILE_OPTIONS]
        found += [f"connectome.{key} needs a connectome: set wiring=FILE" for key in given]
    elif config["weights"] is not None:
        found.append("weights=FILE already says which synapses exist: leave out wiring")
    elif "count" in config["electrodes"]:
        found.append("wiring puts a task's inputs on named cells, which electrodes=mea cannot single out")
    if config["electrodes"].get("count", 0) is None and tissue != "external":
        found.append(NEEDS_COUNT)
    if run_config.is_external:
        if not config["tissue"].get("_target_"):
            found.append("tissue=external needs your class: add tissue._target_=module.Class")
        advice = ": pass your class its own keys as +tissue.key=value" * (tissue == "external")
        is_set = config | {"true_rule": has_true_rule(run_config)}
        return found + [
            f"{key} describes a simulated tissue, and does not reach tissue={tissue}{advice}"
            for key in ("mismatch", "true_rule", "wiring", "weights")
            if is_set[key]
        ]
    if config["tissue"].get("plasticity") == "stdp" and has_true_rule(run_config):
        found.append("true_rule does not apply to tissue.plasticity=stdp, which has rules of its own")
    keys = rewiring_keys(config["tissue"])
    if config["weights"] is not None and config["tissue"].get("grown"):
        keys.append("tissue.grown=0")
    if keys and (config["wiring"], config["weights"]) != (None, None):
        found.append(f"this culture would change the wiring that is given: add {' '.join(keys)}")
    return found


def has_true_rule(run_config: RunConfig) -> bool:
    parameters = run_config.values["true_rule"].values()
    return run_config.choices["true_rule"] != "same" or any(value is not None for value in parameters)


def rewiring_keys(tissue: Config) -> list[str]:
    """Return the overrides that would keep a culture from changing the synapses and types it is given."""
    off = {"density": 1, "shuffled": False}
    return [f"tissue.{key}={value}".lower() for key, value in off.items() if tissue.get(key, value) != value]
