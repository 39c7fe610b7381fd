"""One job of the command, from its recipe to its closing lines."""

import functools
import logging
import math
from dataclasses import dataclass, replace
from pathlib import Path

from stimtrain.configuration.recipe import Recipe
from stimtrain.configuration.succession import following
from stimtrain.errors import InputError
from stimtrain.training.folder import CHECKPOINT, RunFolder
from stimtrain.training.result import Result

log = logging.getLogger("stimtrain")

MOST_NEURONS_FOR_ONE_THREAD = 300


@dataclass
class Job:
    """Attributes:
    folder: where the run is stored; for `resume=`, the folder that it names.
    cores: the most that the launcher grants, if it says.
    problems: what was already found wrong with the command line.
    """

    recipe: Recipe
    folder: Path
    in_sweep: bool = False
    cores: int | None = None
    problems: tuple[str, ...] = ()

    def run(self) -> Result:
        resuming = self.recipe.config["resume"] is not None
        if resuming:
            self.folder = Path(str(self.recipe.config["resume"])).expanduser()
            Recipe.read(self.folder)  # claiming would create a mistyped folder
        # A sweep's job that finds itself in its folder was pre-empted, or the sweep is being run again.
        with RunFolder(self.folder).claim(resume=resuming or self.in_sweep) as folder:
            if not folder.holds_run():
                return self._start(folder)
            stored = Recipe.read(self.folder)
            if resuming:
                return self._go_on(folder, stored.continued(self.recipe, self.recipe.overridden))
            request = following(self.recipe) if self.recipe.config["after"] else self.recipe
            return self._go_on(
                folder, stored.continued(request, list(stored.settings() | request.settings()))
            )

    def _start(self, folder: RunFolder) -> Result:
        try:
            recipe = following(self.recipe) if self.recipe.config["after"] else self.recipe
            recipe.write(folder)  # before the slow imports, so that even an early kill can be resumed
            return self._train(folder, recipe)
        except Exception as error:
            if (
                isinstance(error, InputError)
                and not self.in_sweep
                and not (folder.path / CHECKPOINT).exists()
            ):
                folder.discard()
            elif not (folder.path / "error.txt").exists():
                self._note_failure(folder, error)
            raise

    def _go_on(self, folder: RunFolder, recipe: Recipe) -> Result:
        log.info("Resuming %s", folder.path)
        Recipe.read(folder.path).write(folder)
        return self._train(folder, recipe)

    def _train(self, folder: RunFolder, recipe: Recipe) -> Result:
        from stimtrain.configuration.assembly import assemble
        from stimtrain.training.closing import closing_lines
        from stimtrain.training.loop import Loop
        from stimtrain.training.progress import LogLines, for_terminal

        _use_threads(1)  # so that what is built does not depend on the machine
        setup = assemble(recipe, list(self.problems))
        share = min(_own_threads(), self.cores or _own_threads())
        threads = recipe.config["threads"] or (
            1 if setup.task.n_neurons <= MOST_NEURONS_FOR_ONE_THREAD else share
        )
        _use_threads(threads)
        label = f"[{folder.path.name}] " if self.in_sweep else ""
        loop = Loop(setup, folder, LogLines(label) if self.in_sweep else for_terminal())
        # Sums round differently on another number of threads, so a resumed run keeps this one.
        replace(recipe, config=recipe.config | {"threads": threads}).write(folder)
        log.info("%sTraining %s; to watch: tensorboard --logdir %s", label, setup.task.name, folder.path)
        result = loop.run(recipe.config["report"])
        lines = closing_lines(result, setup.task.describe())
        print(label + lines[0] if self.in_sweep else "\n".join(lines), flush=True)
        return result

    def _note_failure(self, folder: RunFolder, error: Exception) -> None:
        folder.write_traceback(error)
        if not (folder.path / "run.json").exists():
            folder.write_json(
                "run.json", {"settings": self.recipe.settings(), "overrides": self.recipe.overrides}
            )
        folder.write_json("result.json", Result("failed", error=f"{type(error).__name__}: {error}").summary())


def objective(result: Result) -> float:
    """What a sweeper minimises: the cycles until learned, or else more than the budget, by the final cost."""
    if result.success:
        return float(result.learned_at or 0)
    cost = float(result.scalars["cost/task"][1][-1])
    return result.cycles + 1 + cost if math.isfinite(cost) else math.inf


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
