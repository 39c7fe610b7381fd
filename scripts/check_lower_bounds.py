"""Run the tests with each dependency at the lowest version that pyproject.toml admits.

Other arguments go to pytest. The environment is made in outputs/lower-bounds/, and used again if it is there.
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / "outputs/lower-bounds"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def lower_bounds() -> dict[str, str]:
    """Return the lowest version of each package that users get, by its name."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    requirements = [line for group in (project["dependencies"], *extras) for line in group]
    return dict(match.groups() for line in requirements if (match := re.match(r"([\w-]+)>=([\d.]+)", line)))


def pinned_versions() -> dict[str, str]:
    text = (ROOT / "constraints.txt").read_text(encoding="utf-8")
    return dict(re.findall(r"(?m)^([\w.-]+)==(\S+)", text.lower()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "--keep", action="append", default=[], metavar="PACKAGE", help="take its version from constraints.txt"
    )
    options, for_pytest = parser.parse_known_args()
    bounds, pinned = lower_bounds(), pinned_versions()
    if unknown := [name for name in options.keep if name not in bounds or name not in pinned]:
        parser.error(f"--keep: no dependency is called {', '.join(unknown)}")
    pins = [f"{name}=={pinned[name] if name in options.keep else lowest}" for name, lowest in bounds.items()]
    print("Testing with", " ".join(pins), flush=True)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    install = [
        PYTHON,
        "-m",
        "pip",
        "install",
        "--editable",
        ".[dev,nwb,spiking,slurm,control,benchmark]",
        *pins,
    ]
    # A cache of its own leaves the checkout's kernels, which another Numba compiled, as they are.
    variables = os.environ | {"NUMBA_CACHE_DIR": str(ENVIRONMENT / "numba")}
    test = [PYTHON, "-m", "pytest", *for_pytest]
    sys.exit(subprocess.call(install, cwd=ROOT) or subprocess.call(test, cwd=ROOT, env=variables))


if __name__ == "__main__":
    main()
