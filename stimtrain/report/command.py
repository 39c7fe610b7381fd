"""Redraw report.html of a run, or compare a sweep or several runs in report.html and results.csv."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from stimtrain.errors import InputError


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="stimtrain-report", description=__doc__)
    parser.add_argument("folders", metavar="DIR", type=Path, nargs="+", help="a run, or a folder of runs")
    parser.add_argument("--to", metavar="DIR", type=Path, help="for a comparison (default: beside the runs)")
    arguments = parser.parse_args(argv)
    try:
        print(_report(arguments.folders, arguments.to))
    except (InputError, OSError) as error:
        parser.exit(1, f"stimtrain-report: {error}\n")


def _report(paths: list[Path], out_dir: Path | None) -> Path:
    # A shell's sweep/* also names the files that lie beside the runs.
    folders = [path for path in paths if not path.is_file()] or paths
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder" if folder.exists() else f"{folder} does not exist")

    from stimtrain.report.jobs import common_parent, find_jobs, is_job
    from stimtrain.report.page import write_run_report, write_sweep_report

    if len(folders) == 1 and is_job(folders[0]) and out_dir is None:
        return write_run_report(folders[0])
    jobs = []
    for folder in folders:
        if not (found := find_jobs(folder)):
            raise InputError(f"{folder} holds no run: there is no result.json in or below it")
        jobs += found
    return write_sweep_report(jobs, out_dir or (folders[0] if len(folders) == 1 else common_parent(folders)))
