"""The `stimtrain` command: a Hydra application."""

import contextlib
import gc
import logging
import math
import os
import shlex
import signal
import sys
import traceback
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stimtrain.configuration.job import Job, objective
from stimtrain.configuration.overrides import diagnose, for_hydra, to_run_config
from stimtrain.configuration.sweep import REFUSED, RESUMED, conclude_sweep
from stimtrain.errors import InputError, TissueError, WriteError, redacted
from stimtrain.runs.run_folder import RunFolder

log = logging.getLogger("stimtrain")

FAILED, BAD_INPUT, SIGNALLED = 1, 2, 128
ALLOCATIONS_A_COLLECTION = 50_000  # at Python's default, the garbage collector slows imports and Hydra


def main() -> None:
    gc.set_threshold(ALLOCATIONS_A_COLLECTION)
    sys.argv[1:] = for_hydra(sys.argv[1:])
    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}):  # hands Hydra's errors to us
            app()
    except KeyboardInterrupt:
        sys.exit(SIGNALLED + signal.SIGINT)
    except (HydraException, OmegaConfBaseException) as error:
        print(_message("stimtrain", diagnose(sys.argv[1:], error)), file=sys.stderr)
        sys.exit(BAD_INPUT)
    except OSError as error:  # as Hydra makes the folder
        _cannot_write(error, BAD_INPUT)
    finally:
        try:
            unfinished = conclude_sweep()
        except OSError as error:
            _cannot_write(error, FAILED)
    if unfinished:
        sys.exit(FAILED)


def run(config: DictConfig) -> float:
    """Run one job, and return the number for a sweeper to minimise; infinite if the job failed."""
    gc.set_threshold(ALLOCATIONS_A_COLLECTION)  # again, as this may be a sweep's worker
    context = HydraConfig.get()
    allotted, in_sweep = Path(context.runtime.output_dir), context.mode == RunMode.MULTIRUN
    folder = allotted.relative_to(Path.cwd()) if allotted.is_relative_to(Path.cwd()) else allotted
    speaker, job = str(folder) if in_sweep else "stimtrain", None
    try:
        typed: Any = OmegaConf.to_container(context.overrides.task)  # iterating would resolve secrets
        run_config = to_run_config(config, context.runtime.choices, typed)
        job = Job(run_config, folder, in_sweep, getattr(context.launcher, "cpus_per_task", None))
        if in_sweep and config.resume is not None:
            RunFolder(allotted).write_bytes(RESUMED, os.fsencode(job.folder.absolute()))
        return objective(job.run())
    except KeyboardInterrupt as error:
        log.error("Interrupted.%s", _how_to_resume(job))
        sys.exit(SIGNALLED + getattr(error, "number", signal.SIGINT))
    except InputError as error:
        log.error(_message(speaker, str(error)))
        status = BAD_INPUT
        if in_sweep and not (allotted / "error.txt").exists():
            RunFolder(allotted).write_bytes(REFUSED, redacted(str(error)).encode(errors="replace"))
    except Exception as error:
        cause = f"the run failed.\n{traceback.format_exc()}"
        if isinstance(error, TissueError):
            cause = f"{error}\nThe run is saved, with the traceback."
        elif isinstance(error, WriteError):
            cause = f"{error}."
        log.error("%s: %s%s", speaker, redacted(cause), _how_to_resume(job))
        status = FAILED
    finally:
        with contextlib.suppress(OSError):
            allotted.rmdir()  # only if empty: Hydra made it for a run that was refused, or is elsewhere
    if in_sweep:
        return math.inf
    sys.exit(status)


app = hydra.main(config_path="pkg://stimtrain.conf", config_name="config", version_base="1.3")(run)


def _message(speaker: str, problems: str) -> str:
    lines = redacted(problems).splitlines()
    return f"{speaker}: {lines[0]}" if len(lines) == 1 else "\n  ".join([f"{speaker}: cannot start:", *lines])


def _cannot_write(error: OSError, status: int) -> NoReturn:
    place = f" to {error.filename}" if error.filename else ""
    print(f"stimtrain: cannot write{place}: {error.strerror or error}", file=sys.stderr)
    sys.exit(status)


def _how_to_resume(job: Job | None) -> str:
    if job is None or not (job.folder / "config.yaml").exists():
        return ""
    return f" To go on: stimtrain {shlex.quote(f'resume={job.folder}')}"


if __name__ == "__main__":
    main()
