"""`after=DIR`: a new task on the tissue that an earlier run left."""

import re
from dataclasses import replace
from pathlib import Path

from stimtrain.configuration.keys import key_of
from stimtrain.configuration.run_config import RunConfig
from stimtrain.errors import InputError, refuse
from stimtrain.runs.run_folder import RunFolder, read_file

OF_THE_TISSUE = ("n_neurons", "rule", "true_rule", "mismatch", "wiring", "weights", "connectome")
OF_THE_RIG = ("noise", "electrodes", "stimulation", "clock", "limits")


def inherit_tissue(run_config: RunConfig) -> RunConfig:
    """Take over the earlier run's tissue, and each key of its rig on which the command line says nothing."""
    if run_config.values["after"] is None:
        return run_config
    folder = Path(str(run_config.values["after"])).expanduser().absolute()
    earlier = RunConfig.read(folder, run_config.grants_trust)
    if read_file(folder / "result.json").get("status") != "finished" or RunFolder(folder).is_in_use():
        raise InputError(f"after={folder} has not finished: resume it first")
    fixed = OF_THE_TISSUE if earlier.is_external and run_config.is_external else (*OF_THE_TISSUE, "tissue")
    before, wanted = earlier.settings(), run_config.settings()
    refuse(
        [
            f"after={folder} goes on with that run's tissue, so {key}={wanted.get(key)} cannot apply"
            for key in run_config.overridden
            if key.split(".")[0] in (*fixed, "experiment") and wanted.get(key) != before.get(key)
        ]
    )
    values = run_config.values | {key: earlier.values[key] for key in fixed}
    values["after"] = str(folder)
    choices = run_config.choices | {key: earlier.choices[key] for key in fixed if key in earlier.choices}
    if "electrodes" not in run_config.overridden:
        choices["electrodes"] = earlier.choices["electrodes"]
    inherited = list(fixed)
    for section in OF_THE_RIG:
        is_same = choices.get(section) == earlier.choices.get(section)
        own, former, typed = values[section], earlier.values[section], _typed(run_config, section)
        if run_config.is_external:
            typed.add("allow_runaway")  # a simulated study's leave is none for a living tissue
        # Another layout of electrodes has other keys, and takes over only those that both have.
        kept = [key for key in former if key not in typed and (is_same or (key in own and key != "_target_"))]
        values[section] = own | {key: former[key] for key in kept}
        inherited += [f"{section}.{key}" for key in kept]
    # A count of None is an external tissue's own.
    counts = [
        electrodes.get("count", 0) for electrodes in (earlier.values["electrodes"], values["electrodes"])
    ]
    if counts[0] != counts[1] and (0 in counts or None not in counts):
        raise InputError(
            f"after={folder} keeps that run's task, whose inputs go to "
            f"{'single neurons' if counts[0] == 0 else 'the electrodes of its array'}, so electrodes=mea and "
            "electrodes.count must stay as they were"
        )
    prefixes = tuple(f"{name}." for name in inherited)
    references = [key for key in run_config.references if not f"{key}.".startswith(prefixes)]
    references += [key for key in earlier.references if f"{key}.".startswith(prefixes)]
    return replace(run_config, values=values, choices=choices, references=references)


def _typed(run_config: RunConfig, section: str) -> set[str]:
    """Return the keys that the command line sets, as `section.key=value` or as `section={key:value}`."""
    keys: set[str] = set()
    for override in run_config.overrides:
        name, *inner = key_of(override).split(".")
        if name == section:
            keys.update(inner[:1] or re.findall(r"(\w+)\s*:", override))
    return keys
