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
        description="Fit the response model to recorded trials, and report whether it describes the tissue.",
    )
    add = parser.add_argument
    add(
        "path",
        metavar="FILE_OR_RUN",
        type=Path,
        help="a run's folder, .npz, .mat or a table; rows are trials",
    )
    add("counts_path", metavar="COUNTS", type=Path, nargs="?", help="the counts, if in a file of their own")
    add("--stimulation", metavar="NAME", help="the array's name, or how the titles of its columns start")
    add("--counts", metavar="NAME", help="the same for the spike counts")
    add("--entry", metavar="NAME", help="the sheet of a workbook, or the file in a zip archive")
    add("--trials", metavar="FIRST-LAST", type=_span, default=slice(None), help="use only these, from 1")
    add("--seconds", type=float, help="how long spikes were counted, to label rates in hertz (default: 0.5)")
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
    from stimtrain.files.recordings.read import ROLES, Selection, read_recordings
    from stimtrain.model.fixed_point import MANY_NEURONS
    from stimtrain.report.fit.page import findings

    path = options.path.expanduser()
    names = {role: name for role in ROLES if (name := getattr(options, role)) is not None}
    selection = Selection(names, options.entry, options.trials)
    recordings = read_recordings(path, options.counts_path, selection, options.seconds)
    if len(recordings.channels) <= MANY_NEURONS:
        torch.set_num_threads(1)  # more only wait for each other
    page = options.to or (path / "fit.html" if path.is_dir() else Path(f"{path.stem}-fit.html"))
    title = ", ".join(filter(None, [path.resolve().name, options.entry, options.counts]))
    fit = fit_and_report(recordings, options.seed, page, title)
    print(fit, *findings(fit), f"Wrote {page}", sep="\n")


def _span(text: str) -> slice:
    if not (match := re.fullmatch(r"([0-9]+)-([0-9]+)", text)) or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"expected FIRST-LAST, counting from 1, such as 1-500; got {text!r}")
    return slice(int(match[1]) - 1, int(match[2]))
