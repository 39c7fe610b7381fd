"""Starting runs, in this process or another, and comparing what they stored."""

import logging
import os
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import yaml
from doubles import Drive, Grow, Regression, simulated
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from stimtrain import cli, load_run, train

SUPPORT = Path(__file__).parent
CONFIG_DIR = ["--config-dir", str(SUPPORT / "conf")]
DOUBLES = ["controller=drive", "estimator=regression", "report=false"]
GROW = ["task=grow", *DOUBLES]
DISH = ["tissue=external", "tissue._target_=doubles.Dish"]
MATURE = yaml.safe_load(
    (SUPPORT.parents[1] / "conf/tissue/mature.yaml").read_bytes()
)  # traits of a `Culture`
del MATURE["defaults"]
TIMES = ("wall_seconds", "separated_seconds", "started_at")


def grow(tissue=None, controller=None, **options):
    task, parts = Grow(), {"controller": controller or Drive(), "estimator": Regression(), "report": False}
    return train(task, tissue or simulated(task), **parts | options)


def command(*arguments):
    """Run `stimtrain` in this process, and return its exit status."""
    handlers = logging.root.handlers[:]
    try:
        with mock.patch.object(sys, "argv", ["stimtrain", *CONFIG_DIR, *map(str, arguments)]):
            cli.main()
    except SystemExit as stop:
        return stop.code
    finally:
        logging.root.handlers[:] = handlers
        logging.getLogger("stimtrain").setLevel(logging.NOTSET)
    return 0


def start(*arguments, cwd, prelude="pass"):
    code = f"{prelude}; from stimtrain.cli import main; main()"
    return subprocess.Popen(
        [sys.executable, "-c", code, *CONFIG_DIR, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(SUPPORT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def wait_for(condition, process):
    deadline = time.monotonic() + 180
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def events(folder):
    """Every value in the event files, as (tag, step, value), with no purging by the reader."""
    return [
        (value.tag, event.step, value)
        for file in sorted(Path(folder).glob("events.out.tfevents.*"))
        for event in LegacyEventFileLoader(str(file)).Load()
        for value in event.summary.value
    ]


def curves(folder):
    return [
        (tag, step, value.simple_value)
        for tag, step, value in events(folder)
        if value.HasField("simple_value") and "seconds" not in tag
    ]


def assert_same_run(first, second):
    one, other = load_run(first), load_run(second)
    for name in ("estimate", "weights", "stimulation", "rates", "snapshots", "scalars", "inner_objective"):
        np.testing.assert_equal(getattr(one, name), getattr(other, name), err_msg=name)
    assert one.result["status"] == "finished"
    assert one.result | dict.fromkeys(TIMES) == other.result | dict.fromkeys(TIMES)
    assert curves(first) == curves(second)
