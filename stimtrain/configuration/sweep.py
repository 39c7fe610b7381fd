"""The table that ends a sweep, whatever became of its jobs."""

import os
import sys
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback

from stimtrain.training.folder import read_file

# A job that has no run of its own in its folder leaves one of these there.
RESUMED = "resumed.txt"  # the path of the run that it continued
REFUSED = "refused.txt"  # why it could not go on with the run that it found


class SweepWatcher(Callback):
    """Notes where the sweep goes. Hydra's own end-of-sweep hook is skipped if a worker dies."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: Any, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if (folder / "result.json").exists():
            sys.exit(f"stimtrain: {folder} already holds a run: choose another folder for the sweep")
        for note in folder.rglob(REFUSED):
            note.unlink()
        SweepWatcher.folder = folder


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
        learned = sum(verdicts)
        print(
            f"\nJobs: {learned} learned, {len(verdicts) - learned} not learned, {len(troubles)} unfinished."
        )
    for folder, trouble in troubles.items():
        print(f"  {folder}: {'; '.join(trouble.splitlines())}")
    if results:
        from stimtrain.report.page import write_sweep_report

        report = write_sweep_report(list(results), sweep)
        print(f"Table: {sweep / 'results.csv'}\nReport: {report}")
    return len(troubles)
