"""The command behind scripts/reproduce_paper.py."""

import argparse
import contextlib
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from reproduction.parts import Run, last_of_each, part_folder, part_names, runs_of
from stimtrain.errors import InputError

QUICK = ("cycles=3", "seed=0", "report=false")
COMPARISON = "comparison"  # a part that is no preset


def main(argv: Sequence[str] | None = None) -> None:
    names = [*part_names(), COMPARISON]
    parser = argparse.ArgumentParser(
        description=(
            "Run the paper's experiments, and print a table for each. Finished runs are skipped, and "
            "interrupted ones go on from their checkpoints."
        ),
        epilog=f"parts: {', '.join(names)}",
    )
    parser.add_argument(
        "words",
        metavar="PART|KEY=VALUE",
        nargs="*",
        help="the parts to run (default: all), and overrides such as seed=0,1,2 or controller=greedy",
    )
    parser.add_argument("--to", metavar="DIR", type=Path, default=Path("outputs/paper"), help="%(default)s")
    parser.add_argument(
        "--settings", metavar="N,N", type=numbers, default=(), help="only these, counted from 1"
    )
    parser.add_argument("--quick", action="store_true", help="3 cycles of each part's first and last setting")
    arguments = parser.parse_intermixed_args(argv)
    overrides = [word for word in arguments.words if "=" in word]
    parts = [word for word in arguments.words if "=" not in word] or names
    if unknown := [part for part in parts if part not in names]:
        parser.error(f"unknown part {', '.join(unknown)}: choose from {', '.join(names)}")
    try:
        for part in parts:
            if part == COMPARISON:
                text = compare(arguments.to, overrides, arguments.quick)
            else:
                text = reproduce(arguments.to, part, overrides, arguments.quick, arguments.settings)
            print(text, end="\n\n", flush=True)
    except (InputError, OSError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    except KeyboardInterrupt:
        parser.exit(128 + signal.SIGINT, "Interrupted. The same command goes on from here.\n")


def numbers(text: str) -> list[int]:
    return [int(number) for number in text.split(",")]


def reproduce(
    root: Path, part: str, overrides: Sequence[str], quick: bool = False, settings: Sequence[int] = ()
) -> str:
    """Finish the part's runs under `root`, draw them, and return its table."""
    from reproduction.fields import draw_fields
    from reproduction.tables import markdown, table
    from stimtrain.report.page import write_sweep_report
    from stimtrain.runs.stored_run import load_run

    overrides = last_of_each(*(QUICK if quick else ()), *overrides)
    runs, folder = _finished(root, part, overrides, quick, settings), part_folder(root, part, overrides)
    if "report=false" not in map(str.lower, overrides):
        print(f"Report: {write_sweep_report([run.folder for run in runs], folder)}", file=sys.stderr)
    paragraphs = [f"## {' '.join([part, *overrides])}", table(runs)]
    if part == "ring" and not any(run.setting for run in runs):
        stages = draw_fields([load_run(run.folder) for run in runs], folder / "fields.png")
        paragraphs += [markdown(stages), f"See {folder / 'fields.png'}"]
    return "\n\n".join(paragraphs)


def compare(root: Path, overrides: Sequence[str], quick: bool = False) -> str:
    """Finish each method's runs of the digits and the ring, and return a table for each task."""
    from reproduction.comparison import METHODS, SEEDS, comparison

    # The rows are named by their methods, which an override must not change.
    shared = [text for text in overrides if not text.lstrip("+~").startswith(("controller", "estimator"))]
    asked, paragraphs = [*(QUICK if quick else ()), *shared], []
    for part, methods in METHODS.items():
        runs = {
            name: _finished(root, part, last_of_each(SEEDS, *own, *asked), quick)
            for name, own in methods.items()
        }
        paragraphs += [f"## {' '.join([COMPARISON, part, *asked])}", comparison(runs)]
    return "\n\n".join(paragraphs)


def _finished(
    root: Path, part: str, overrides: Sequence[str], quick: bool, settings: Sequence[int] = ()
) -> list[Run]:
    runs = runs_of(root, part, overrides)
    numbered = dict(enumerate(dict.fromkeys(run.setting for run in runs), start=1))
    for number in set(settings) - set(numbered):
        raise InputError(f"{part} has no setting {number}: its settings are 1 to {len(numbered)}")
    chosen = [numbered[number] for number in settings or ((1, len(numbered)) if quick else numbered)]
    runs = [run for run in runs if run.setting in chosen]
    missing, folder = [run for run in runs if not run.is_done], part_folder(root, part, overrides)
    with contextlib.redirect_stdout(sys.stderr):  # leaves stdout to the tables
        print(f"{folder}: {len(runs) - len(missing)} of {len(runs)} runs are done", flush=True)
        for run in missing:
            run.finish()
    return runs
