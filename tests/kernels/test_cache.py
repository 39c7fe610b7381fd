import errno
import importlib
import sys
from pathlib import Path

import numba
import pytest

import stimtrain

HEAD = "from stimtrain.kernels.compiler import kernel\n"
MODULES = {
    "toy_gain": "GAIN = 2\n",
    "toy_inner": HEAD + "from toy_gain import GAIN\n@kernel\ndef inner(x):\n    return GAIN * x\n",
    "toy_outer": HEAD + "from toy_inner import inner\n@kernel\ndef outer(x):\n    return inner(x) + 1\n",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that imports a kernel afresh, as a new process would."""
    for name, source in MODULES.items():
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def forget():
        for name in MODULES:
            sys.modules.pop(name, None)

    yield lambda: forget() or importlib.import_module("toy_outer").outer
    forget()


def outcome(outer):
    return outer(10), "loaded" if outer.stats.cache_hits else "compiled"


def test_a_change_in_what_a_kernel_imports_compiles_it_again(start, tmp_path):
    assert outcome(start()) == (21, "compiled")
    assert outcome(start()) == (21, "loaded")
    (tmp_path / "toy_gain.py").write_text("GAIN = 3\n")
    assert outcome(start()) == (31, "compiled")
    (tmp_path / "toy_inner.py").write_text(MODULES["toy_inner"].replace("*", "+"))
    assert outcome(start()) == (14, "compiled")


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:-99] + bytes(50) + data[-49:]],
    ids=["empty", "cut", "zeroed"],
)
def test_a_damaged_file_is_replaced(start, tmp_path, damage):
    start()(10)
    for file in tmp_path.rglob("*.nbc"):
        file.write_bytes(damage(file.read_bytes()))
    assert outcome(start()) == (21, "compiled")
    assert outcome(start()) == (21, "loaded")


def test_an_entry_under_another_signature_is_not_used(start, tmp_path):
    outer = start()
    outer(10), outer(0.25)
    first, second = tmp_path.rglob("toy_outer*.nbc")
    first.write_bytes(second.read_bytes())
    outer = start()
    assert (outer(10), outer(0.25)) == (21, 1.5)


def test_a_kernel_that_is_updated_before_its_first_call_is_not_kept_as_the_new_one(start, tmp_path):
    outer = start()
    (tmp_path / "toy_gain.py").write_text("GAIN = 3\n")
    assert (outer(10), start()(10)) == (21, 31)


def test_a_kernel_runs_with_nowhere_to_write(start, tmp_path, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EROFS, "read-only")

    opened_in_time = start()
    monkeypatch.setattr("os.makedirs", refuse)
    assert outcome(opened_in_time) == outcome(start()) == (21, "compiled")
    assert not list(tmp_path.rglob("*.nb?"))


def test_no_kernel_uses_numbas_own_cache():
    sources = Path(stimtrain.__file__).parent.rglob("*.py")
    assert [file.name for file in sources if "cache=True" in file.read_text(encoding="utf-8")] == []
