"""One job of the command, from its configuration to its closing lines."""

import functools
import logging
import math
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from stimtrain.configuration.after_run import inherit_tissue
from stimtrain.configuration.run_config import RunConfig
from stimtrain.errors import InputError
from stimtrain.runs.run_folder import CHECKPOINT, RunFolder
from stimtrain.training.result import Result

log = logging.getLogger("stimtrain")

MOST_NEURONS_FOR_ONE_THREAD = 300


class Job:
    """`cores` is the most that the launcher grants, if it says."""

    def __init__(
        self, run_config: RunConfig, folder: Path, in_sweep: bool = False, cores: int | None = None
    ) -> None:
        self._run_config, self._in_sweep, self._cores = run_config, in_sweep, cores
        self._resuming = run_config.values["resume"] is not None
        self.folder = Path(str(run_config.values["resume"])).expanduser() if self._resuming else folder

    def run(self) -> Result:
        if self._resuming:
            self._stored()  # claiming would create a mistyped folder
        # A sweep's job that finds itself in its folder was pre-empted, or the sweep is being run again.
        with RunFolder(self.folder).claim(resume=self._resuming or self._in_sweep) as folder:
            # A job that died before it stored its configuration has only a status, and starts afresh.
            has_run = folder.holds_run(besides=("result.json", "run.json"))
            return self._go_on(folder) if has_run else self._start(folder)

    def _start(self, folder: RunFolder) -> Result:
        try:
            run_config = inherit_tissue(self._run_config)
            # Stored before the slow imports, so that a run can be resumed however early it is killed.
            run_config.write(folder)
            self._write_status(folder, Result("running"))
            return self._train(folder, run_config)
        except Exception as error:
            has_begun = (folder.path / CHECKPOINT).exists()
            if isinstance(error, InputError) and not (has_begun or self._in_sweep):
                folder.discard()
            elif not (folder.path / "error.txt").exists():
                try:
                    if not has_begun:
                        self._write_status(folder, Result("failed", error=f"{type(error).__name__}: {error}"))
                except OSError:  # as on a full disk, which must not hide the first error
                    folder.overwrite_status("failed")
                folder.write_traceback(error)
            raise

    def _go_on(self, folder: RunFolder) -> Result:
        stored = self._stored()
        if self._resuming:
            run_config = stored.continued(self._run_config, self._run_config.overridden)
            for key in set(self._run_config.overridden) & {"report", "threads"}:
                if (own := stored.values[key]) != self._run_config.values[key]:
                    log.warning("%s is ignored: a resumed run keeps its own, %s.", key, str(own).lower())
        else:
            request = inherit_tissue(self._run_config)
            run_config = stored.continued(request, stored.settings() | request.settings())
        stored.write(folder)  # completes the copies, if the run was killed while making them
        return self._train(folder, run_config)

    def _stored(self) -> RunConfig:
        return RunConfig.read(self.folder, self._run_config.grants_trust)

    def _train(self, folder: RunFolder, run_config: RunConfig) -> Result:
        from stimtrain.api.train import execute
        from stimtrain.configuration.build import build_setup, ignored_keys
        from stimtrain.monitoring.progress import LogLines, for_terminal
        from stimtrain.monitoring.summary import closing_lines

        _use_threads(1)  # so that what is built does not depend on the machine
        setup = build_setup(run_config)
        for warning in () if run_config.home else ignored_keys(run_config, setup):
            log.warning("%s", warning)
        most = 1 if setup.task.n_neurons <= MOST_NEURONS_FOR_ONE_THREAD else self._cores or _own_threads()
        threads = run_config.values["threads"] or min(most, _own_threads())
        _use_threads(threads)
        # Sums round differently on another number of threads, so a resumed run keeps this one.
        replace(run_config, values=run_config.values | {"threads": threads}).write(folder)
        label = f"[{folder.path.name}] " if self._in_sweep else ""
        verb = "Resuming" if run_config.home else "Training"
        log.info("%s%s %s. To watch: tensorboard --logdir %s", label, verb, setup.task.name, folder.path)
        display = LogLines(label) if self._in_sweep else for_terminal()
        rig: Any = setup.tissue if run_config.choices["tissue"] == "remote" else None
        with rig.serving(folder, resume=bool(run_config.home)) if rig else nullcontext() as conclude:
            result = execute(setup, folder, display, run_config.values["report"])
            lines = closing_lines(result, setup.task.describe())
            print(label + lines[0] if self._in_sweep else "\n".join(lines), flush=True)
            if conclude:
                conclude(result.success)
        return result

    def _write_status(self, folder: RunFolder, result: Result) -> None:
        about = {"settings": self._run_config.settings(), "overrides": self._run_config.overrides}
        folder.write_status(result.summary(), about)


def objective(result: Result) -> float:
    """What a sweeper minimises: the cycles until learned, or else more than the budget, by the final cost.

    A success that recordings never confirmed counts with all its cycles.
    """
    if result.success:
        return float(result.cycles if result.learned_at is None else result.learned_at)
    cost = float(result.scalars["cost/task"][1][-1]) if result.scalars else math.inf
    return max(result.cycles, result.budget or 0) + 1 + cost if math.isfinite(cost) else math.inf


@functools.cache
def _own_threads() -> int:
    """Torch's count before we change it: the cores, or the share that joblib or Slurm has set."""
    import torch

    return torch.get_num_threads()


def _use_threads(count: int) -> None:
    import torch
    from threadpoolctl import threadpool_limits

    _own_threads()
    torch.set_num_threads(count)
    threadpool_limits(count)
