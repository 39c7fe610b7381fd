"""Install stimtrain into .venv with the tested versions, then train or test. Needs only Python.

python scripts/setup_and_run.py train [key=value ...]   train the digits, or what the keys say
python scripts/setup_and_run.py test [pytest options]   run the tests
python scripts/setup_and_run.py install                 install everything, and run nothing
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
ALL_EXTRAS = "[dev,nwb,spiking,slurm,benchmark]"
ACTIONS = {
    "train": ("", ["-m", "stimtrain.cli"]),
    "test": (ALL_EXTRAS, ["-m", "pytest", "-n", "2"]),
    "install": (ALL_EXTRAS, None),
}


def install(extras):
    """Does nothing if this environment was already made from the same requirements."""
    pins = ROOT / "constraints.txt"
    wanted = f"{ROOT}{extras}".encode() + pins.read_bytes() + (ROOT / "pyproject.toml").read_bytes()
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(wanted).hexdigest()[:16]}"
    if stamp.exists() and PYTHON.exists():
        return
    print(f"Installing into {ENVIRONMENT}; the first time takes a few minutes.", flush=True)
    try:
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    except subprocess.CalledProcessError:
        sys.exit("This Python cannot make a virtual environment. On Debian or Ubuntu, install python3-venv.")
    command = [PYTHON, "-m", "pip", "install", "--quiet", "--constraint", pins.name, "-e", f".{extras}"]
    if subprocess.call(command, cwd=ROOT):
        sys.exit("pip could not install the packages: see its message above.")
    stamp.touch()


def main():
    if len(sys.argv) < 2 or sys.argv[1] not in ACTIONS:
        sys.exit(__doc__)
    if not (3, 11) <= sys.version_info[:2] <= (3, 13):
        sys.exit(f"stimtrain needs Python 3.11 to 3.13, and this is {sys.version.split()[0]}.")
    extras, arguments = ACTIONS[sys.argv[1]]
    install(extras)
    if arguments is None:
        return
    if sys.argv[1] == "test":
        os.chdir(ROOT)
    command = [str(PYTHON), *arguments, *sys.argv[2:]]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(PYTHON, command)  # so that Ctrl-C and SIGTERM reach the run itself


if __name__ == "__main__":
    main()
