"""examples/cl1_client.py against a mock of the SDK, and against its simulator with a tissue of ours."""

import json
import os
import runpy
import secrets
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Listener
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import rig_client
from doubles import simulated
from harness import start, wait_for

from stimtrain import Association, load_run

PYTHON = os.environ.get("STIMTRAIN_CL_PYTHON")
EXAMPLES = Path(rig_client.__file__).parent
USABLE = np.setdiff1d(np.arange(64), [0, 4, 7, 56, 63])
FRAMES_A_SECOND, BLIND, CYCLE_SECONDS, CYCLES = 25_000, 50, 2, 10
DELAY = {"probe": 12_500, "stimulate": 500}  # frames without pulses before each row


class Device:
    """A mock of `cl` with a clock, and a run that has three probes and a cycle for it."""

    def __init__(self, tmp_path, is_simulator=False):
        self.cl, self.frame, self.answers, self.on_read = mock.MagicMock(), 0, [], lambda: None
        self.cl.is_simulator.return_value = is_simulator
        self.neurons = self.cl.open().__enter__()
        self.neurons.get_frames_per_second.return_value = FRAMES_A_SECOND
        self.neurons.get_channel_count.return_value = 64
        self.neurons.timestamp, self.neurons.read = lambda: self.frame, self._read
        self.rig_file = tmp_path / "rig.json"
        self.rig_file.write_text("{}")
        self.replies = [
            {"status": "trial", "id": 0, "kind": "probe", "stimulation": [[0.1] * 59] * 3, "seconds": 0.5},
            {"status": "trial", "id": 1, "kind": "stimulate", "stimulation": [[0.1] * 59], "seconds": 30},
            {"status": "done", "success": False},
        ]

    def run_client(self, *flags):
        handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
        try:
            with (
                mock.patch.dict(sys.modules, cl=self.cl),
                mock.patch.object(sys, "argv", ["cl1_client.py", str(self.rig_file), *flags]),
                mock.patch.object(rig_client, "request", self._request),
            ):
                runpy.run_path(str(EXAMPLES / "cl1_client.py"), run_name="__main__")
        finally:
            for number, handler in handlers.items():
                if signal.getsignal(number) != handler:
                    signal.signal(number, handler)

    def _request(self, rig, path, answer=None):
        return self.answers.append(answer) if answer else self.replies.pop(0)

    def _read(self, frames, first, analysis):
        self.frame = first + frames
        self.on_read()
        return mock.Mock(stims=[], spikes=[])


def test_the_sdk_s_simulator_is_refused_unless_it_is_asked_for(tmp_path):
    device = Device(tmp_path, is_simulator=True)
    with pytest.raises(SystemExit, match=r"simulator.*cl_api.*--simulator"):
        device.run_client()
    assert len(device.replies) == 3  # no trial was even fetched
    device.run_client("--simulator")
    assert len(device.answers) == 2


def test_each_probe_follows_a_rest_and_all_of_the_device_s_time_is_reported(tmp_path):
    device = Device(tmp_path)
    device.run_client()
    starts = [call.kwargs["at_timestamp"] for call in device.neurons.create_stim_plan().run.call_args_list]
    assert np.divide(starts, FRAMES_A_SECOND).tolist() == [0.5, 1.5, 2.5, 3.02]
    idle_seconds = sum(answer["idle_seconds"] for answer in device.answers)
    assert 3 * 0.5 + 30 + idle_seconds == pytest.approx(device.frame / FRAMES_A_SECOND)


def test_only_the_first_row_of_a_sequence_follows_a_rest(tmp_path):
    device = Device(tmp_path)
    device.replies[0]["kind"] = "sequence"
    device.run_client()
    starts = [call.kwargs["at_timestamp"] for call in device.neurons.create_stim_plan().run.call_args_list]
    assert np.divide(starts[:3], FRAMES_A_SECOND).tolist() == [0.5, 1.02, 1.54]


@pytest.mark.skipif(os.name != "posix", reason="only POSIX has SIGHUP")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_interrupts_the_train_even_if_it_comes_twice(tmp_path, name):
    device, number, interrupted_at = Device(tmp_path), getattr(signal, name), []

    def interrupt(channels):
        signal.raise_signal(number)
        interrupted_at.append(device.frame / FRAMES_A_SECOND)

    device.on_read = lambda: device.frame > 10 * FRAMES_A_SECOND and signal.raise_signal(number)
    device.neurons.interrupt = interrupt
    with pytest.raises(SystemExit, match=str(128 + number)):
        device.run_client()
    assert interrupted_at == [pytest.approx(10, abs=0.5)]
    assert device.cl.ChannelSet.call_args.args == (USABLE.tolist(),)
    assert len(device.answers) == 1  # the broken cycle is not stored as a whole one


def answer(listener):
    """Each electrode reaches its own cell, and the next one weakly. A train as long as a cycle teaches."""
    tissue, held = simulated(Association(np.eye(2), np.eye(2), n_neurons=59)), np.zeros(59)
    with listener.accept() as source, suppress(EOFError):
        while True:
            microamperes, seconds_held = source.recv()
            if seconds_held >= CYCLE_SECONDS:
                tissue.stimulate(held)
            amplitudes = np.array(microamperes)[USABLE] / 10
            held, hertz = 0.8 * amplitudes + 0.2 * np.roll(amplitudes, 1), np.zeros(64)
            hertz[USABLE] = 200 * tissue.probe(held[None])[0]
            source.send(hertz.tolist())


@pytest.mark.slow
@pytest.mark.skipif(not PYTHON, reason="set STIMTRAIN_CL_PYTHON to a Python 3.12 with cl-sdk")
def test_the_pulses_match_the_trials_and_the_stored_rates_match_the_spikes(tmp_path):
    folder, key = tmp_path / "run", secrets.token_hex()
    words = f"""task=association task.file={EXAMPLES / "two_pairs.csv"} task.copies=3 tissue=remote
        tissue.n_neurons=59 electrodes=mea electrodes.count=59 estimator=twin noise.counting=true
        controller=random cycles={CYCLES} stop_when_learned=false clock.cycle_seconds={CYCLE_SECONDS}
        clock.probe_seconds=0.2 limits.max=0.3 report=false hydra.run.dir={folder}"""
    server = start(*words.split(), cwd=tmp_path)
    with Listener(("127.0.0.1", 0), authkey=key.encode()) as listener:
        threading.Thread(target=answer, args=[listener], daemon=True).start()
        source = {"port": listener.address[1], "key": key, "record": str(tmp_path / "device.npz")}
        environment = os.environ | {
            "PYTHONPATH": str(Path(__file__).parent),
            "CL_SDK_DATA_SOURCE": "cl1_source:Source",
            "CL_SDK_DATA_SOURCE_CONFIG": json.dumps(source),
            "CL_SDK_ACCELERATED_TIME": "1",
            "CL_SDK_VISUALISATION": "0",
        }
        try:
            wait_for((folder / "rig.json").exists, server)
            client = [PYTHON, EXAMPLES / "cl1_client.py", folder / "rig.json", "--simulator"]
            subprocess.run(client, check=True, timeout=900, env=environment, cwd=tmp_path)
            output, _ = server.communicate(timeout=60)
        finally:
            server.kill()
    run, device = load_run(folder), np.load(tmp_path / "device.npz")
    assert (run.result["status"], run.result["cycles"]) == ("finished", CYCLES), output

    pulses, spikes = device["pulses"], device["spikes"]
    assert (pulses[:, 2:4] == 160).all() and (pulses[:, 4] == -pulses[:, 5]).all()  # charge-balanced
    assert set(pulses[:, 1]) <= set(USABLE) and pulses[:, 5].max() <= 3
    end, n_pulses = 0, 0
    for trial in run.trials():
        for sent, rates in zip(trial.stimulation, trial.rates, strict=True):
            begin = end + DELAY[trial.kind]
            end = begin + round(trial.seconds * FRAMES_A_SECOND)
            own = pulses[(begin <= pulses[:, 0]) & (pulses[:, 0] < end)]
            electrodes = np.searchsorted(USABLE, own[:, 1])
            np.testing.assert_equal(np.bincount(electrodes, minlength=59), 40 * trial.seconds * (sent > 0))
            np.testing.assert_allclose(own[:, 5], 10 * sent[electrodes], rtol=1e-6)
            blind = (np.unique(own[:, 0])[:, None] + np.arange(BLIND)).ravel()
            counted = spikes[(begin <= spikes[:, 0]) & (spikes[:, 0] < end)]
            counts = np.bincount(counted[~np.isin(counted[:, 0], blind), 1], minlength=64)[USABLE]
            np.testing.assert_allclose(200 * rates, counts * FRAMES_A_SECOND / (end - begin - len(blind)))
            n_pulses += len(own)
    assert n_pulses == len(pulses)
    assert 60 * (run.result["tissue_minutes"] + run.result["idle_minutes"]) == pytest.approx(
        end / FRAMES_A_SECOND
    )
    probes = [trial for trial in run.trials() if trial.kind == "probe"]
    sent, rates = (np.vstack([getattr(t, name) for t in probes]) for name in ("stimulation", "rates"))
    assert np.corrcoef(sent.ravel(), rates.ravel())[0, 1] > 0.5  # the tissue did answer
    print(f"{len(sent)} probes, {n_pulses} pulses, {len(spikes)} spikes; lost: {run.result['lost_channels']}")
