"""Install stimtrain into .venv with the tested versions, then train or test. Needs only Python.

python scripts/setup_and_run.py train [key=value ...]   train the digits, or what the keys say
python scripts/setup_and_run.py test [pytest options]   run the tests
python scripts/setup_and_run.py install                 install everything, and run nothing

--cpu       take PyTorch's CPU build from its own index, which saves about 3 GB of CUDA on Linux
--cpu=URL   the same, from a mirror of that index
"""

import hashlib
import os
import platform
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
PINS = ROOT / "constraints.txt"
CPU_INDEX = "https://download.pytorch.org/whl/cpu"
ALL_EXTRAS = "[dev,nwb,spiking,slurm,control,benchmark,docs]"
ACTIONS = {
    "train": ("", ["-m", "stimtrain.cli"]),
    "test": (ALL_EXTRAS, ["-m", "pytest", "-n", "2"]),
    "install": (ALL_EXTRAS, None),
}


def unsupported():
    """Return why the pinned PyTorch or Numba has no build for this Python, or None if both have one."""
    if platform.python_implementation() != "CPython" or not (3, 11) <= sys.version_info[:2] <= (3, 13):
        this = f"{platform.python_implementation()} {platform.python_version()}"
        return f"it needs CPython 3.11 to 3.13, and this is {this}"
    system, machine = platform.system(), platform.machine()
    if system == "Windows":  # the processor may be emulated, so ask what Python was built for
        build = sysconfig.get_platform()
        return None if build == "win-amd64" else f"on Windows it needs an x86-64 Python, and this is {build}"
    if system == "Darwin":
        if machine != "arm64":
            return "PyTorch has no current build for Intel Macs. On Apple silicon, use an arm64 Python"
        release = platform.mac_ver()[0]
        return None if _numbers(release) >= [14] else f"it needs macOS 14 or later, and this is {release}"
    if system != "Linux" or machine not in ("x86_64", "aarch64") or sys.maxsize < 2**32:
        return f"PyTorch has no build for {platform.architecture()[0]} {system} on {machine}"
    library, release = platform.libc_ver()
    if library != "glibc":
        return "PyTorch needs a Linux with glibc, and has no build for musl, as on Alpine"
    return None if _numbers(release) >= [2, 28] else f"it needs glibc 2.28 or later, and this is {release}"


def _numbers(version):
    return [int(part) for part in version.split(".") if part.isdigit()]


def install(extras, cpu_index):
    """Does nothing if this environment was already made from the same requirements."""
    wanted = f"{ROOT}{extras}".encode() + PINS.read_bytes() + (ROOT / "pyproject.toml").read_bytes()
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(wanted).hexdigest()[:16]}"
    if stamp.exists() and PYTHON.exists():
        return
    choice = ENVIRONMENT / "cpu-index"  # kept, so that a later update does not bring CUDA after all
    if cpu_index is None and choice.exists():
        cpu_index = choice.read_text(encoding="utf-8")
    print(f"Installing into {ENVIRONMENT}; the first time takes a few minutes.", flush=True)
    if cpu_index:
        print("PyTorch's CPU build comes first, about 200 MB, then the other packages.", flush=True)
    elif platform.system() == "Linux" and not any(ENVIRONMENT.glob("lib/*/site-packages/torch-*")):
        print(
            "On Linux, PyPI's PyTorch comes with CUDA: about 3 GB to download, and 6 GB on disk.\n"
            "stimtrain needs no GPU. To go without CUDA, press Ctrl-C and run this again with --cpu.",
            flush=True,
        )
    try:
        has_pip = PYTHON.with_name(f"pip{PYTHON.suffix}").exists()
        # An activated .venv runs this script itself, and Windows cannot overwrite a running program.
        if not (PYTHON.exists() and has_pip):
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    except subprocess.CalledProcessError:
        sys.exit("This Python cannot make a virtual environment. On Debian or Ubuntu, install python3-venv.")
    except OSError as error:
        sys.exit(f"Cannot make {ENVIRONMENT}: {error.strerror}.")
    if cpu_index:
        pip_install("--no-deps", "--index-url", cpu_index, "torch")  # that index lacks the other pins
        choice.write_text(cpu_index, encoding="utf-8")
    pip_install("--editable", f".{extras}")
    stamp.touch()


def pip_install(*arguments):
    if subprocess.call([PYTHON, "-m", "pip", "install", "--constraint", PINS.name, *arguments], cwd=ROOT):
        sys.exit("pip could not install the packages: see its message above.")


def main():
    flags = [word for word in sys.argv[1:] if word.partition("=")[0] == "--cpu"]
    words = [word for word in sys.argv[1:] if word not in flags]
    if not words or words[0] not in ACTIONS:
        sys.exit(__doc__)
    cause = unsupported()
    if cause:
        sys.exit(f"stimtrain cannot be installed here: {cause}.")
    extras, arguments = ACTIONS[words[0]]
    try:
        install(extras, (flags[-1].partition("=")[2] or CPU_INDEX) if flags else None)
    except KeyboardInterrupt:
        sys.exit("\nStopped. Run this again to finish installing.")
    if arguments is None:
        return
    if words[0] == "test":
        os.chdir(ROOT)
    command = [str(PYTHON), *arguments, *words[1:]]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(PYTHON, command)  # so that Ctrl-C and SIGTERM reach the run itself


if __name__ == "__main__":
    main()
