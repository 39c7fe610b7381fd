"""examples/cl1_client.py against cl-sdk's simulator, with a tissue of ours answering its pulses."""

import json
import os
import secrets
import subprocess
import threading
from contextlib import suppress
from multiprocessing.connection import Listener
from pathlib import Path

import numpy as np
import pytest
import rig_client
from doubles import simulated
from harness import start, wait_for

from stimtrain import Association, load_run

PYTHON = os.environ.get("STIMTRAIN_CL_PYTHON")
EXAMPLES = Path(rig_client.__file__).parent
USABLE = np.setdiff1d(np.arange(64), [0, 4, 7, 56, 63])
FRAMES_A_SECOND, LEAD, BLIND, CYCLE_SECONDS, CYCLES = 25_000, 500, 50, 2, 10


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
            client = [PYTHON, EXAMPLES / "cl1_client.py", folder / "rig.json"]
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
            begin, end = end + LEAD, end + LEAD + round(trial.seconds * FRAMES_A_SECOND)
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
    probes = [trial for trial in run.trials() if trial.kind == "probe"]
    sent, rates = (np.vstack([getattr(t, name) for t in probes]) for name in ("stimulation", "rates"))
    assert np.corrcoef(sent.ravel(), rates.ravel())[0, 1] > 0.5  # the tissue did answer
    print(f"{len(sent)} probes, {n_pulses} pulses, {len(spikes)} spikes; lost: {run.result['lost_channels']}")
