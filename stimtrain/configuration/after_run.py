"""`after=DIR`: a new task on the tissue that an earlier run left."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from stimtrain.configuration.run_config import RunConfig, key_of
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
        # Another layout of electrodes has other keys, and takes over only those that both have.
        kept = [key for key in former if key not in typed and (is_same or (key in own and key != "_target_"))]
        values[section] = own | {key: former[key] for key in kept}
        inherited += [f"{section}.{key}" for key in kept]
    _refuse_other_array(folder, earlier.values["electrodes"], values["electrodes"])

    def is_inherited(key: str) -> bool:
        return f"{key}.".startswith(tuple(f"{name}." for name in inherited))

    references = [key for key in run_config.references if not is_inherited(key)]
    references += filter(is_inherited, earlier.references)
    return replace(run_config, values=values, choices=choices, references=references)


def _typed(run_config: RunConfig, section: str) -> set[str]:
    """Return the keys that the command line sets, as `section.key=value` or as `section={key:value}`."""
    keys: set[str] = set()
    for override in run_config.overrides:
        name, *inner = key_of(override).split(".")
        if name == section:
            keys.update(inner[:1] or re.findall(r"(\w+)\s*:", override))
    return keys


def _refuse_other_array(folder: Path, former: dict[str, Any], own: dict[str, Any]) -> None:
    before, now = former.get("count", 0), own.get("count", 0)  # None is an external tissue's own number
    if before != now and (0 in (before, now) or None not in (before, now)):
        raise InputError(
            f"after={folder} keeps that run's task, whose inputs go to "
            f"{'single neurons' if before == 0 else 'the electrodes of its array'}, so electrodes=mea and "
            "electrodes.count must stay as they were"
        )
