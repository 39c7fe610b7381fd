"""The stimtrain-fit command."""

import argparse
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from stimtrain.errors import InputError


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="stimtrain-fit",
        description="Fit the response model to recorded trials, and report if the tissue could be trained.",
    )
    add = parser.add_argument
    add("path", metavar="FILE_OR_RUN", type=Path, help="a run's folder, NWB, .npz, .mat or a table")
    add(
        "counts_path",
        metavar="SPIKES",
        type=Path,
        nargs="?",
        help="spike times or counts, if apart from the stimuli: a table, a phy folder, NWB or an array",
    )
    add(
        "--window",
        metavar=("FROM", "TO"),
        type=float,
        nargs=2,
        help="seconds after each onset to count spikes in",
    )
    add("--seconds", type=float, help="how long spikes were counted, if the file holds counts")
    add("--max-hertz", type=float, help="the maximal rate, as a run's clock.max_hertz (default: 200)")
    add(
        "--time-unit", metavar="UNIT", help="s, ms, us or min, for times whose titles do not say (default: s)"
    )
    add("--stimulation", metavar="NAME", help="the array's name, or how the titles of its columns start")
    add(
        "--counts",
        metavar="NAME",
        help="the same for the counts; for spike times, a well or how channels' names start",
    )
    add("--onset", metavar="TITLE", help="the stimuli's column of times, or a sum such as start_time+delay")
    add("--site", metavar="TITLE", help="their column of stimulated sites, or none")
    add("--amplitude", metavar="TITLE", help="their column of amplitudes, or none")
    add("--entry", metavar="NAME", help="a workbook's sheet, a zip archive's file, or an NWB file's table")
    add("--trials", metavar="FIRST-LAST", type=_span, help="use only these, from 1")
    add("--seed", type=int, default=0, help="draws the folds of the cross-validation (default: 0)")
    add("--to", metavar="PAGE", type=Path, help="the report (default: RUN/fit.html, or ./FILE-fit.html)")
    options = parser.parse_args(argv)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("stimtrain").setLevel(logging.INFO)
    try:
        _fit(options)
    except (InputError, OSError) as error:
        parser.exit(1, f"stimtrain-fit: {error}\n")
    except KeyboardInterrupt:
        parser.exit(130, "stimtrain-fit: interrupted\n")


def _fit(options: argparse.Namespace) -> None:
    import torch

    from stimtrain.api.fit import fit_and_report
    from stimtrain.files.recordings.read import read_recordings
    from stimtrain.model.fixed_point import MANY_NEURONS
    from stimtrain.report.fit import answer, findings

    path = options.path.expanduser()
    reading = {name: value for name, value in vars(options).items() if name not in ("seed", "to")}
    recordings = read_recordings(**reading)
    if len(recordings.channels) <= MANY_NEURONS:
        torch.set_num_threads(1)  # more only wait for each other
    page = options.to or (path / "fit.html" if path.is_dir() else Path(f"{path.stem}-fit.html"))
    title = ", ".join(filter(None, [path.resolve().name, options.entry, options.counts]))
    fit = fit_and_report(recordings, options.seed, page, title)
    print(fit, *findings(fit), *answer(fit), f"Wrote {page}", sep="\n")


def _span(text: str) -> slice:
    if not (match := re.fullmatch(r"([0-9]+)-([0-9]+)", text)) or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"expected FIRST-LAST, counting from 1, such as 1-500; got {text!r}")
    return slice(int(match[1]) - 1, int(match[2]))
