"""A rig for `stimtrain tissue=remote`, with the standard library alone: python rig_client.py RUN/rig.json

Put your hardware's calls in `perform`, and set the two units. A small simulation stands in for them.

Only a patch pipette can hold a current. On other rigs, an amplitude stands for a train of pulses:
- On an array, send biphasic pulses whose two phases carry equal charge, at a fixed rate and at the same
  moments on all electrodes, with the amplitude as their current. cl1_client.py does so.
- With a hologram, light each cell's spot at a fixed rate, with the amplitude as its power. A negative
  amplitude needs a second, inhibitory opsin: without one, set electrodes.positive_only=true.
Leave out the spikes within about 2 ms of a pulse, and divide the rest by the time that is left. For a
channel that was blind throughout, return NaN, and set noise.missing=true.
"""

import json
import math
import socket
import sys
import time
from collections.abc import Callable
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import ProxyHandler, Request, build_opener

MAX_HERTZ = 200.0  # the run's clock.max_hertz
UNIT_PICOAMPERES = 500.0  # what a stimulation of 1 is on this rig
PATIENCE_SECONDS = 3600.0  # how long to wait for a stopped run to be resumed
RETRY_SECONDS = 0.5
NAME = socket.gethostname()  # the run refuses a trial to a second client with another name

DIRECT = build_opener(ProxyHandler({}))  # a proxy must not see the token


def perform(kind: str, picoamperes: list[float], seconds: float) -> list[float]:
    """Apply each electrode's amplitude for `seconds`, and return each channel's rate in hertz."""
    # ---- YOUR HARDWARE HERE. A "probe" starts from rest; a "stimulate" is a training cycle. ----
    # ---- A "sequence" is a probe that must follow the last one with no rest. ----
    return stand_in(kind, picoamperes)
    # ---- END OF YOUR HARDWARE ----


def run(
    rig_file: Path,
    perform: Callable[[str, list[float], float], list[float]] = perform,
    unit: float = UNIT_PICOAMPERES,
    now: Callable[[], float] = time.monotonic,
) -> bool:
    """Perform the run's trials until it is over, and return whether the task was learned.

    `unit` is what a stimulation of 1 is on this rig, and `now` gives the rig's time in seconds.
    """
    rig, ended = json.loads(rig_file.read_bytes()), None
    while (trial := request(rig, "/trial"))["status"] != "done":
        if trial["status"] == "wait":
            continue
        print(f"trial {trial['id']}: {trial['kind']}", flush=True)
        rates, began = [], now()
        for row in trial["stimulation"]:
            kind = "probe" if trial["kind"] == "sequence" and not rates else trial["kind"]
            hertz = perform(kind, [unit * value for value in row], trial["seconds"])
            rates.append([None if math.isnan(value) else float(value) / MAX_HERTZ for value in hertz])
        # The tissue rests while stimtrain computes and between the rows, and its synapses go on changing.
        waited, ended = 0.0 if ended is None else began - ended, now()
        idle_seconds = waited + max(0.0, ended - began - len(rates) * trial["seconds"])
        # The next trial is not asked for until this answer is stored, so none is performed twice.
        request(rig, f"/trial/{trial['id']}", {"rates": rates, "idle_seconds": idle_seconds})
    return trial["success"]


def request(rig: dict[str, str], path: str, answer: Any = None) -> Any:
    """GET `path`, or POST `answer` to it, until the server replies. Both are safe to repeat."""
    headers = {"Authorization": f"Bearer {rig['token']}", "Content-Type": "application/json"}
    headers["Stimtrain-Client"] = quote(NAME)
    message = Request(rig["url"] + path, None if answer is None else json.dumps(answer).encode(), headers)
    deadline, has_warned = time.monotonic() + PATIENCE_SECONDS, False
    while True:
        try:
            with DIRECT.open(message, timeout=30) as reply:
                return json.load(reply)
        except (OSError, HTTPException) as error:
            if isinstance(error, HTTPError) and error.code < 500:
                raise RuntimeError(f"{path} was refused ({error.code}): {error.read().decode()}") from None
            if time.monotonic() > deadline:
                raise
            if not has_warned:
                print(f"No reply ({error}): trying until the run is resumed.", flush=True)
            has_warned = True
            time.sleep(RETRY_SECONDS)


WEIGHTS: list[list[float]] = []
RATES: list[float] = []  # that the last row left


def stand_in(kind: str, picoamperes: list[float]) -> list[float]:
    """A few excitatory neurons with Hebbian synapses. Delete it once the hardware is in."""
    n = len(picoamperes)
    WEIGHTS[:] = WEIGHTS or [[0.005 + 0.002 * ((i + 2 * j) % 5) for j in range(n)] for i in range(n)]
    rates = RATES if kind == "sequence" else [0.0] * n
    for _ in range(60):
        recurrent = [sum(w * rate for w, rate in zip(row, rates, strict=True)) for row in WEIGHTS]
        currents = [own + given / 500 for own, given in zip(recurrent, picoamperes, strict=True)]
        drives = [max(x, 0) + math.log1p(math.exp(-250 * abs(x))) / 250 for x in currents]
        rates = [drive / (1 + drive) for drive in drives]
    if kind == "stimulate":
        for row, post in zip(WEIGHTS, rates, strict=True):
            for j, (w, pre) in enumerate(zip(row, rates, strict=True)):
                homeostasis = 0.8 * w * (post**2 - 0.16**2) + 1.25 * max(w / 0.1 - 1, 0) ** 2
                row[j] = max(w + 0.075 * ((post - 0.2) * pre - homeostasis), 0)
    RATES[:] = rates
    return [200 * rate for rate in rates]


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        sys.exit("Give the path of rig.json, which is in the run's folder once stimtrain is listening.")
    print(f"learned: {run(Path(sys.argv[1]))}")
