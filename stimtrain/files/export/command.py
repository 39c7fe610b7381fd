"""The stimtrain-export command."""

import argparse
import sys
from collections.abc import Sequence

from stimtrain.errors import InputError
from stimtrain.files.export.nwb import SESSION_FACTS, option
from stimtrain.files.protocol import export_protocol


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="stimtrain-export",
        description="Write the stimulation that a run applied, and the rates recorded.",
    )
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--to", required=True, metavar="FILE", help="a .csv or .nwb file")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    about = parser.add_argument_group("for NWB; what is not given is marked unknown or left out")
    for fact, meaning in SESSION_FACTS.items():
        about.add_argument(option(fact), help=meaning)
    options = parser.parse_args(arguments)
    session = {fact: value for fact in SESSION_FACTS if (value := getattr(options, fact))}
    try:
        written = export_protocol(options.folder, options.to, overwrite=options.overwrite, session=session)
    except InputError as error:
        sys.exit(f"stimtrain-export: {error}")
    print(f"Wrote {written}")
