import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

import setup_and_run

PYPROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
BACKEND = """
import shutil
def build_editable(folder, *_, **__):
    shutil.copy(name := "stimtrain-1-py3-none-any.whl", folder)
    return name
"""


def wheel(folder, name, version, requires=None, files=()):
    folder.mkdir(parents=True, exist_ok=True)
    info = f"{name}-{version}.dist-info"
    metadata = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as archive:
        archive.writestr(f"{info}/METADATA", metadata + f"Requires-Dist: {requires}\n" * bool(requires))
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        archive.writestr(f"{info}/RECORD", "")
        for file in files:
            archive.writestr(*file)


@pytest.fixture
def indexes(tmp_path):
    """Serve stand-ins for PyPI, whose torch needs a CUDA that is not there, and for PyTorch's CPU index."""
    for version in ("1", "2"):
        wheel(tmp_path / "www/pypi/torch", "torch", version, "cuda")
        wheel(tmp_path / "www/cpu/torch", "torch", f"{version}+cpu", "sympy")
    wheel(tmp_path / "www/pypi/sympy", "sympy", "1")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "www")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gets CUDA from PyPI")
def test_cuda_is_announced_and_the_cpu_flag_keeps_it_out(tmp_path, indexes):
    clone = tmp_path / "clone"
    cli = "import sys, importlib.metadata as m; print('ran', sys.argv[1:], m.version('torch'))"
    wheel(clone, "stimtrain", "1", "torch", [("stimtrain/cli.py", cli)])
    (clone / "pyproject.toml").write_text(PYPROJECT)
    (clone / "backend.py").write_text(BACKEND)
    (clone / "constraints.txt").write_text("torch==1\n")
    (clone / "scripts").mkdir()
    script = shutil.copy(setup_and_run.__file__, clone / "scripts")
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("PIP_", "PYTHON"))}
    environment |= {
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_INDEX_URL": f"{indexes}/pypi",
        "PIP_NO_CACHE_DIR": "1",
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
        "no_proxy": "127.0.0.1",
    }

    def run(*words):
        command = [sys.executable, script, *words]
        return subprocess.run(command, cwd=clone, env=environment, capture_output=True, text=True)

    plain = run("train")
    assert plain.stdout.index("3 GB") < plain.stdout.index("Downloading")
    assert plain.returncode == 1 and "cuda" in plain.stderr

    lean = run("train", f"--cpu={indexes}/cpu", "seed=1")
    assert lean.stdout.endswith("ran ['seed=1'] 1+cpu\n"), lean.stderr
    assert "3 GB" not in lean.stdout
    assert run("train").stdout == "ran [] 1+cpu\n"

    (clone / "constraints.txt").write_text("torch==2\n")
    assert run("train").stdout.endswith("ran [] 2+cpu\n")


@pytest.mark.parametrize(
    ("system", "machine", "detail", "cause"),
    [
        ("Linux", "x86_64", "glibc 2.28", None),
        ("Linux", "aarch64", "glibc 2.36", None),
        ("Darwin", "arm64", "14.0", None),
        ("Windows", "ARM64", "win-amd64", None),
        ("Linux", "x86_64", "glibc 2.17", "glibc 2.28 or later, and this is 2.17"),
        ("Linux", "x86_64", " ", "musl"),
        ("Linux", "ppc64le", "glibc 2.36", "Linux on ppc64le"),
        ("FreeBSD", "amd64", " ", "FreeBSD"),
        ("Darwin", "x86_64", "15.1", "Intel Macs"),
        ("Darwin", "arm64", "13.6.1", "macOS 14"),
        ("Windows", "ARM64", "win-arm64", "win-arm64"),
        ("Windows", "AMD64", "win32", "win32"),
    ],
)
def test_an_unsupported_platform_is_named_before_anything_is_installed(
    monkeypatch, system, machine, detail, cause
):
    installed = []
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(platform, "libc_ver", lambda: detail.split(" "))
    monkeypatch.setattr(platform, "mac_ver", lambda: [detail])
    monkeypatch.setattr(sysconfig, "get_platform", lambda: detail)
    monkeypatch.setattr(setup_and_run, "install", lambda extras, index: installed.append(index))
    monkeypatch.setattr(sys, "argv", ["setup_and_run.py", "--cpu", "install"])
    if cause:
        with pytest.raises(SystemExit, match=cause):
            setup_and_run.main()
    else:
        setup_and_run.main()
    assert installed == ([] if cause else [setup_and_run.CPU_INDEX])


def test_an_update_does_not_overwrite_the_python_that_may_be_running_it(tmp_path, monkeypatch):
    python, installed = tmp_path / "Scripts/python.exe", []

    def create(*_, **__):
        if python.exists():
            raise PermissionError(13, "Permission denied")  # as on Windows
        python.parent.mkdir()
        python.touch()
        python.with_name("pip.exe").touch()

    monkeypatch.setattr(setup_and_run, "ENVIRONMENT", tmp_path)
    monkeypatch.setattr(setup_and_run, "PYTHON", python)
    monkeypatch.setattr(setup_and_run.venv, "create", create)
    monkeypatch.setattr(setup_and_run, "pip_install", lambda *words: installed.append(words[-1]))
    setup_and_run.install("", None)
    setup_and_run.install("[dev]", None)
    assert installed == [".", ".[dev]"]
