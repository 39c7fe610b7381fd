"""Keys that the command line sets, and that have no effect on the run."""

from dataclasses import asdict
from typing import Any

from stimtrain.configuration.keys import is_defined
from stimtrain.configuration.run_config import RunConfig
from stimtrain.training.setup import Setup

OF_LIGHT = ("tissue.opsin", "tissue.deaf", "tissue.crosstalk")


def ignored_keys(run_config: RunConfig, setup: Setup) -> list[str]:
    """Return a warning for each. They stay allowed, since users label sweeps with keys of their own."""
    config, typed = run_config.values, dict.fromkeys(run_config.overridden)
    causes = {
        key: "nothing reads this key, so it only labels the run"
        for key in typed
        if _is_unread(key, config)
        and not any(f"${{{key.split('.')[0]}" in text for text in run_config.overrides)
    }
    for section in ("clock", "noise"):
        causes |= {
            f"{section}.{name}": f"this simulator's own is {str(value).lower()}"
            for name, value in asdict(getattr(setup, section)).items()
            if value != config[section].get(name, value)
        }
    if not setup.upkeep:
        causes["upkeep_stimulation"] = "it needs upkeep=CYCLES"
    if config["task"].get("test_file"):
        causes |= dict.fromkeys(
            ("task.test_share", "task.split_seed"), "task.test_file has the held-out rows"
        )
    if setup.electrodes.count and not run_config.is_external:
        causes |= dict.fromkeys(OF_LIGHT, "it describes stimulation by light, not electrodes=mea")
    return [f"{key} is ignored: {cause}." for key, cause in causes.items() if key in typed]


def _is_unread(key: str, config: dict[str, Any]) -> bool:
    """The keys of every other section go to a part, which refuses those that it does not know."""
    section = key.split(".")[0]
    return section in config and not is_defined(key if section == "stimulation" else section)
