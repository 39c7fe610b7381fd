"""A run over HTTP, and the client that the second release gave users to copy."""

import runpy
import threading
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from harness import command


def client():
    program = runpy.run_path(str(Path(__file__).parent / "examples/rig_client.py"))
    program["request"].__globals__["PATIENCE_SECONDS"] = 5  # or a run that fails is awaited for an hour
    return SimpleNamespace(**program)


@contextmanager
def serving(folder, *arguments):
    """Run the command in another thread. It is listening during the block, and must then end well."""
    statuses = []
    thread = threading.Thread(target=lambda: statuses.append(command(*arguments)), daemon=True)
    thread.start()
    while not (folder / "rig.json").exists():
        assert thread.is_alive()
        time.sleep(0.01)
    yield
    thread.join(120)
    assert statuses == [0]
