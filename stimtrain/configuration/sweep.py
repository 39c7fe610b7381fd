"""The table that ends a sweep, whatever became of its jobs."""

import sys
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback

from stimtrain.errors import InputError

RESUMED = "resumed.txt"  # in the folder of a job that continued a run elsewhere: that run's path


class SweepWatcher(Callback):
    """Notes where the sweep goes. Hydra's own end-of-sweep hook is skipped if a worker dies."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: Any, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        if (folder / "result.json").exists():
            sys.exit(f"stimtrain: {folder} already holds a run: choose another folder for the sweep")
        SweepWatcher.folder = folder


def conclude_sweep() -> int:
    """Write the table and print a summary, if a sweep ran. Returns how many jobs did not finish."""
    sweep, SweepWatcher.folder = SweepWatcher.folder, None
    if sweep is None:
        return 0
    folders = [file.parent for file in sweep.rglob("result.json")]
    folders += [Path(file.read_text(encoding="utf-8")) for file in sweep.rglob(RESUMED)]
    folders = sorted((f for f in folders if (f / "result.json").exists()), key=lambda f: (len(str(f)), f))
    if not folders:
        return 0
    from stimtrain.report.page import write_sweep_report
    from stimtrain.training.folder import read_file

    results = {folder: read_file(folder / "result.json") for folder in folders}
    unfinished = {folder: result for folder, result in results.items() if result["status"] != "finished"}
    learned = sum(result["success"] for result in results.values())
    print(
        f"\n{len(results)} jobs: {learned} learned, {len(results) - learned - len(unfinished)} not learned",
        end="",
    )
    print(f", {len(unfinished)} did not finish." if unfinished else ".")
    for folder, result in unfinished.items():
        print(f"  {folder}: {result['error'] or 'interrupted'}")
    try:
        report = write_sweep_report(folders, sweep)
    except InputError as error:
        sys.exit(f"stimtrain: {error}")
    print(f"Table: {sweep / 'results.csv'}\nReport: {report}")
    return len(unfinished)
