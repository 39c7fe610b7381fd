"""What keeps a sweep going when a job dies, and the table that ends it."""

import math
import os
import pkgutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from omegaconf import open_dict

from stimtrain.errors import InputError
from stimtrain.runs.run_folder import RunFolder, read_file
from stimtrain.training.result import Result

# A job that has no run of its own in its folder leaves one of these there.
RESUMED = "resumed.txt"  # the path of the run that it continued
REFUSED = "refused.txt"  # why it could not go on with the run that it found

_JOBLIB = "hydra_plugins.hydra_joblib_launcher.joblib_launcher"
_SUBMITIT = "hydra_plugins.hydra_submitit_launcher.submitit_launcher"
LAUNCHERS = {
    f"{_JOBLIB}.JoblibLauncher": "joblib_launcher.SurvivingJoblibLauncher",
    f"{_SUBMITIT}.LocalLauncher": "submitit_launcher.SurvivingLocalLauncher",
    f"{_SUBMITIT}.SlurmLauncher": "submitit_launcher.SurvivingSlurmLauncher",
}


class SweepWatcher(Callback):
    """Notes where the sweep goes, and gives it a launcher that outlives its jobs."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: Any, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if (folder / "result.json").exists():
            sys.exit(f"stimtrain: {folder} already holds a run: choose another folder for the sweep")
        try:
            RunFolder(folder).refuse_links()  # Hydra is about to write multirun.yaml
        except InputError as error:
            sys.exit(f"stimtrain: {error}")
        # Notes from before are out of date, and in someone else's sweep they could name any folder.
        for note in (*folder.rglob(REFUSED), *folder.rglob(RESUMED)):
            note.unlink()
        SweepWatcher.folder = folder
        # Hydra accepts launchers only by names under hydra_plugins, so ours go by those that they extend.
        if ours := LAUNCHERS.get(name := config.hydra.launcher._target_):
            Plugins.instance().class_name_to_class[name] = pkgutil.resolve_name(f"{__package__}.{ours}")


def dead_job(launcher: Any, overrides: Sequence[str], number: int, job_id: str, cause: str) -> JobReturn:
    """Mark a job whose process died as failed, and return what a sweeper gets from any failed job."""
    config = launcher.hydra_context.config_loader.load_sweep_config(launcher.config, list(overrides))
    with open_dict(config):
        config.hydra.job.num, config.hydra.job.id = number, job_id
    HydraConfig.instance().set_config(config)  # the folder's name may use ${hydra:...}
    folder = RunFolder(Path(str(config.hydra.sweep.dir), str(config.hydra.sweep.subdir)))
    # A job that continued a run elsewhere has none here. That run reads as interrupted.
    if not ((folder.path / RESUMED).exists() or folder.is_in_use()):
        result = read_file(folder.path / "result.json") or Result("running").summary()
        if result["status"] == "running":
            folder.write_status(result | {"status": "failed", "error": cause}, {"overrides": list(overrides)})
    return JobReturn(list(overrides), status=JobStatus.COMPLETED, _return_value=math.inf)


def conclude_sweep() -> int:
    """Write the table and print a summary, if a sweep ran. Returns how many jobs did not finish."""
    sweep, SweepWatcher.folder = SweepWatcher.folder, None
    if sweep is None:
        return 0
    folders = [file.parent for file in sweep.rglob("result.json")]
    folders += [Path(os.fsdecode(note.read_bytes())) for note in sweep.rglob(RESUMED)]
    folders.sort(key=lambda folder: (len(str(folder)), folder))
    results = {folder: result for folder in folders if (result := read_file(folder / "result.json"))}
    troubles = {
        folder: result["error"] or "interrupted"
        for folder, result in results.items()
        if result["status"] != "finished"
    }
    troubles |= {note.parent: note.read_text(encoding="utf-8") for note in sweep.rglob(REFUSED)}
    verdicts = [result["success"] for folder, result in results.items() if folder not in troubles]
    if verdicts or troubles:
        learned, unlearned = sum(verdicts), len(verdicts) - sum(verdicts)
        print(f"\nJobs: {learned} learned, {unlearned} not learned, {len(troubles)} unfinished.")
    for folder, trouble in troubles.items():
        print(f"  {folder}: {'; '.join(trouble.splitlines())}")
    if results:
        from stimtrain.report.page import write_sweep_report

        report = write_sweep_report(list(results), sweep)
        print(f"Table: {sweep / 'results.csv'}\nReport: {report}")
    return len(troubles)
