"""The `stimtrain` command: a Hydra application."""

import contextlib
import logging
import math
import shlex
import signal
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stimtrain.configuration.job import Job, objective
from stimtrain.configuration.recipe import Recipe
from stimtrain.configuration.sweep import RESUMED, conclude_sweep
from stimtrain.errors import InputError, TissueError

log = logging.getLogger("stimtrain")

GROUPS = ("task", "rule", "true_rule", "controller", "estimator", "tissue", "electrodes")
COUNTS = ("cycles", "n_neurons", "seed", "threads", "upkeep")
BAD_INPUT, FAILED = 2, 1


def main() -> None:
    try:
        app()
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    finally:
        unfinished = conclude_sweep()
    if unfinished:
        sys.exit(FAILED)


def run(config: DictConfig) -> float:
    """Run one job, and return the number for a sweeper to minimise; infinite if the job failed."""
    if "" not in sys.path:
        sys.path.append("")  # a user's own classes may be in the working directory
    context = HydraConfig.get()
    allotted, in_sweep = Path(context.runtime.output_dir), context.mode == RunMode.MULTIRUN
    folder = allotted.relative_to(Path.cwd()) if allotted.is_relative_to(Path.cwd()) else allotted
    job = None
    try:
        job = Job(_recipe(config), folder, in_sweep, context.launcher.get("cpus_per_task"))
        if in_sweep and config.resume is not None:
            (allotted / RESUMED).write_text(str(Path(str(config.resume)).absolute()), encoding="utf-8")
        return objective(job.run())
    except KeyboardInterrupt as error:
        log.error("Interrupted.%s", _how_to_resume(job))
        sys.exit(128 + getattr(error, "number", signal.SIGINT))
    except (InputError, TissueError) as error:
        is_input = isinstance(error, InputError)
        message = str(error).replace("\n", "\n  ") + (
            "" if is_input else f"\nThe run is saved.{_how_to_resume(job)}"
        )
        log.error("%s: %s%s", folder if in_sweep else "stimtrain", "\n  " * ("\n" in str(error)), message)
        if not in_sweep:
            sys.exit(BAD_INPUT if is_input else FAILED)
    except Exception:
        if not in_sweep:
            raise
        log.exception("%s failed:", folder)
    finally:
        with contextlib.suppress(OSError):
            allotted.rmdir()  # only if empty: Hydra made it for a run that was refused, or resumed elsewhere
    return math.inf


app = hydra.main(config_path="pkg://stimtrain.conf", config_name="config", version_base="1.3")(run)


def _recipe(config: DictConfig) -> Recipe:
    context = HydraConfig.get()
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from error
    for key in COUNTS:
        if isinstance(values[key], float) and values[key].is_integer():  # cycles=1e3
            values[key] = int(values[key])
    choices = {group: str(choice) for group, choice in context.runtime.choices.items()}
    choices = {group: choices[group] for group in (*GROUPS, "experiment") if group in choices}
    return Recipe(values, choices, list(context.overrides.task))


def _how_to_resume(job: Job | None) -> str:
    if job is None or not (job.folder / "config.yaml").exists():
        return ""
    path = str(job.folder)
    is_bare = all(character.isascii() and (character.isalnum() or character in "/_-.") for character in path)
    return f" To go on: stimtrain {shlex.quote(f'resume={path}' if is_bare else f'resume={path!r}')}"


if __name__ == "__main__":
    main()
