import io
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from unittest import mock
from urllib.error import HTTPError
from urllib.request import Request

import numpy as np
import pytest
import rig_client
from doubles import Dish
from harness import GROW, command, start, wait_for
from hypothesis import given, settings
from hypothesis import strategies as st

from stimtrain import load_run
from stimtrain.api import remote, routes
from stimtrain.monitoring import progress

EXAMPLES = Path(rig_client.__file__).parent
REMOTE = [*GROW, "tissue=remote", "tissue.n_neurons=6"]


@contextmanager
def serving(folder, *arguments):
    """Run the command in another thread, and yield what rig.json holds."""
    statuses, file = [], folder / "rig.json"
    thread = threading.Thread(target=lambda: statuses.append(command(*arguments)), daemon=True)
    thread.start()
    while not file.exists():
        assert thread.is_alive()
        time.sleep(0.01)
    yield json.loads(file.read_bytes())
    thread.join(120)
    assert (statuses, file.exists()) == ([0], False)


def send(rig, path, body=None):
    """Return the status and the reply of a single request."""
    data = json.dumps(body).encode() if isinstance(body, dict) else body
    headers = {"Authorization": f"Bearer {rig['token']}"} if rig["token"] else {}
    headers["Stimtrain-Client"] = rig.get("name", "")
    try:
        with rig_client.DIRECT.open(Request(rig["url"] + path, data, headers), timeout=60) as reply:
            return reply.status, json.load(reply)
    except HTTPError as error:
        return error.code, json.load(error)


def next_trial(rig):
    while (trial := send(rig, "/trial")[1])["status"] == "wait":
        pass
    return trial


def answer_probes(rig, count=1):
    """A run begins with blank probes, and then the survey."""
    for _ in range(count):
        trial = next_trial(rig)
        send(rig, f"/trial/{trial['id']}", {"rates": Dish().probe(np.array(trial["stimulation"])).tolist()})


class Hardware:
    """What the Python client's marked place calls. It notes every row that it performs."""

    def __init__(self):
        self.dish, self.rows = Dish(), []

    def __call__(self, kind, picoamperes, seconds):
        sent = np.array(picoamperes) / 500
        rates = self.dish.probe(sent[None])[0] if kind == "probe" else self.dish.stimulate(sent)
        self.rows.append((kind, seconds, sent, rates))
        return 200 * rates

    def assert_stored_in(self, folder):
        trials = load_run(folder).trials()
        assert [(t.kind, t.seconds) for t in trials for _ in t.stimulation] == [row[:2] for row in self.rows]
        stored = [row for t in trials for row in zip(t.stimulation, t.rates, strict=True)]
        np.testing.assert_allclose(stored, [row[2:] for row in self.rows], rtol=1e-14)


def test_each_refusal_names_its_cause_and_loses_nothing(tmp_path):
    good = [[0.1] * 6] * 12
    refusals = [
        ({"rates": good[1:]}, 422, "shape (11, 6); expected (12, 6)"),
        ({"rates": [*good[1:], [0.1]]}, 422, "row 11 has 1"),
        ({"rates": [[0.1, None] * 3] * 12}, 422, "neuron 1 (for readings with gaps, set noise.missing=true)"),
        ({"rates": [[float("nan")] * 6] * 12}, 422, "NaN"),
        ({"rates": [[10**400] * 6] * 12}, 422, "infinite"),
        ({"rates": [["0.1"] * 6] * 12}, 422, 'is "0.1", and not a rate'),
        ({"rates": [[True] * 6] * 12}, 422, "is true, and not a rate"),
        ({"rates": [[35] * 6] * 12}, 422, "hertz"),
        ({"rates": [[2**64 - 1, -1] * 3] * 12}, 422, "hertz"),
        ({"rate": good}, 422, 'must be {"rates"'),
        (b"\xff{", 422, "not JSON"),
        (b"[" * 100_000, 422, "not JSON"),
        (b" " * 20_000_000, 413, "too large"),
        (iter([b" " * 500_000] * 8), 413, "too large"),  # in chunks, with no length declared
    ]
    with serving(tmp_path, *REMOTE, "cycles=1", f"hydra.run.dir={tmp_path}") as rig:
        for token in ("", "wrong", "é"):
            for request in (("/trial",), ("/trial/0", {"rates": good}), ("/elsewhere",)):
                status, reply = send(rig | {"token": token}, *request)
                assert (status, "token" in reply["error"]) == (401, True)
        answer_probes(rig)
        first = next_trial(rig)
        assert set(first) == {"status", "id", "kind", "stimulation", "seconds"}
        for body, expected, cause in refusals:
            status, reply = send(rig, "/trial/1", body)
            assert (status, cause in reply["error"]) == (expected, True), reply
        assert [send(rig, f"/trial/{name}", {"rates": good})[0] for name in (2, -1, "x")] == [404] * 3
        assert next_trial(rig) == first

        good = Dish().probe(np.array(first["stimulation"])).tolist()
        with ThreadPoolExecutor(4) as pool:  # a retry may overtake the request that it repeats
            assert set(pool.map(lambda _: send(rig, "/trial/1", {"rates": good})[0], range(4))) == {200}
        assert load_run(tmp_path).trials()[1].rates.tolist() == good
        assert send(rig, "/trial/1", {"rates": good[::-1]})[0] == 409
        assert next_trial(rig)["kind"] == "stimulate"
        assert [send(rig, "/trial/2", {"rates": rates})[0] for rates in (good[0], good[:1])] == [200, 200]
        rig_client.run(tmp_path / "rig.json", Hardware())
    assert [trial.rates.tolist() for trial in load_run(tmp_path).trials()[1:3]] == [good, good[:1]]


@settings(derandomize=True, deadline=None, database=None, max_examples=50)
@given(st.recursive(st.none() | st.floats() | st.integers() | st.text(max_size=2), st.lists, max_leaves=8))
def test_any_json_gives_a_matrix_or_a_refusal(rates):
    try:
        rows = routes.read_answer(json.dumps({"rates": rates}).encode())[0]
    except ValueError as error:
        assert "rate" in str(error)
    else:
        np.testing.assert_equal(np.ravel(rows).astype(float), np.ravel(rates).astype(float))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_rates_are_read_to_the_last_bit(encoding):
    rates = [[0, 1, 5e-324], *np.random.default_rng(0).random((99, 3)).tolist()]
    assert routes.read_answer(json.dumps({"rates": rates}).encode(encoding))[0] == rates


def test_the_token_is_private_outlives_the_run_and_is_not_handed_on(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(progress, "FIRST_REMINDER_SECONDS", 0.1)
    folder, hardware = tmp_path / "run", Hardware()
    with serving(folder, *REMOTE, "cycles=1", f"hydra.run.dir={folder}") as rig:
        assert rig["url"].startswith("http://127.0.0.1:")
        assert os.name == "nt" or (folder / "rig.json").stat().st_mode & 0o777 == 0o600
        next_trial(rig)
        time.sleep(1)
        rig_client.run(folder / "rig.json", hardware)
    shown = "".join(capfd.readouterr())
    assert "waiting for the rig to answer trial 0 (probe, 4 s)" in shown
    assert rig["token"] not in shown
    assert not [file for file in folder.iterdir() if rig["token"].encode() in file.read_bytes()]

    monkeypatch.chdir(tmp_path)
    with serving(folder, f"resume={folder}") as resumed:  # as if it had been killed just before the end
        last = load_run(folder).trials()[-1]
        assert resumed == rig
        assert send(rig, f"/trial/{last.number}", {"rates": last.rates.tolist()})[0] == 200
        assert next_trial(rig) == {"status": "done", "success": False}

    shutil.rmtree(folder)
    with serving(folder, *REMOTE, "cycles=0", f"hydra.run.dir={folder}") as fresh:
        assert fresh["token"] != rig["token"]
        monkeypatch.setattr(remote, "LINGER_SECONDS", 1)  # this rig never fetches "done"
        answer_probes(fresh, 2)


def test_a_second_client_is_warned_of_and_refused_only_by_name(tmp_path, monkeypatch, capfd):
    with serving(tmp_path, *REMOTE, "cycles=0", f"hydra.run.dir={tmp_path}") as rig:
        first = next_trial(rig | {"name": "left"})
        status, reply = send(rig | {"name": "right"}, "/trial")
        assert (status, "being applied by the client 'left'" in reply["error"]) == (409, True)
        assert "fetched again" not in "".join(capfd.readouterr())
        assert next_trial(rig) == first
        monkeypatch.setattr(routes, "GRACE_SECONDS", -60)  # as if the restarted client then fell silent
        assert next_trial(rig | {"name": "left"}) == first
        rig_client.run(tmp_path / "rig.json", Hardware())
    assert "".join(capfd.readouterr()).count("Trial 0 was fetched again") == 1


@pytest.mark.slow
def test_a_connection_that_is_kept_open_outlasts_a_long_trial(tmp_path):
    with serving(tmp_path, *REMOTE, "cycles=0", f"hydra.run.dir={tmp_path}") as rig:
        connection, statuses = HTTPConnection(rig["url"].removeprefix("http://")), []
        for pause in (5.5, 0):  # uvicorn's own limit is 5 s
            connection.request("GET", "/trial", headers={"Authorization": f"Bearer {rig['token']}"})
            statuses.append(json.load(connection.getresponse())["status"])
            time.sleep(pause)
        rig_client.run(tmp_path / "rig.json", Hardware())
    assert statuses[-1] == "trial"


@pytest.mark.parametrize(("host", "takes_ipv4"), [("::", True), ("::0", True), ("::1", False)])
def test_every_ipv6_address_includes_ipv4_since_the_advertised_name_may_need_it(
    monkeypatch, host, takes_ipv4
):
    monkeypatch.setattr(socket, "has_dualstack_ipv6", lambda: True)
    monkeypatch.setattr(socket, "create_server", create := mock.Mock())  # tests listen on loopback only
    remote._listener(host, 0)
    create.assert_called_once_with((host, 0), family=socket.AF_INET6, dualstack_ipv6=takes_ipv4)


def test_the_python_client_reports_its_gaps_and_pauses(tmp_path):
    trial = {"status": "trial", "kind": "probe", "stimulation": [[0.1], [0.2]], "seconds": 0.5}
    replies = [trial | {"id": 0}, {}, trial | {"id": 1}, {}, {"status": "done", "success": True}]
    (tmp_path / "rig.json").write_text("{}")
    with mock.patch.object(rig_client, "request", side_effect=replies) as request:
        rig_client.run(tmp_path / "rig.json", lambda *_: [20, np.nan], now=iter([0, 0.75, 8, 10.5]).__next__)
    answers = [call.args[2] for call in request.call_args_list if call.args[1] != "/trial"]
    assert answers == [{"rates": [[0.1, None]] * 2, "idle_seconds": seconds} for seconds in (0, 8.75)]


def test_a_slow_planner_makes_the_rig_wait(tmp_path, monkeypatch):
    monkeypatch.setattr(routes, "LONGEST_WAIT_SECONDS", 0.01)
    with serving(tmp_path, *REMOTE, "cycles=1", "controller.pause=1", f"hydra.run.dir={tmp_path}") as rig:
        answer_probes(rig, 2)
        assert send(rig, "/trial") == (200, {"status": "wait"})
        rig_client.run(tmp_path / "rig.json", Hardware())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("tissue.n_neurons=null", "add tissue.n_neurons=N"),
        ("tissue.n_neurons=2.5", "tissue.n_neurons must be a whole number"),
        ("tissue.port=70000", "tissue.port must be"),
        ("tissue.host=null", "tissue.host must be"),
        ("mismatch=0.1", "does not reach tissue=remote"),
        ("tissue.port=TAKEN", "cannot listen at"),
    ],
)
def test_bad_settings_are_named_and_leave_no_run(tmp_path, capfd, words, cause):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        words = words.replace("TAKEN", str(ours.getsockname()[1]))
        assert command(*REMOTE, words, f"hydra.run.dir={tmp_path / 'run'}") == 2
    assert cause in "".join(capfd.readouterr())
    assert not (tmp_path / "run").exists()


def test_someone_elses_run_cannot_choose_where_to_listen(tmp_path, capfd, monkeypatch):
    folder = tmp_path / "run"
    with serving(folder, *REMOTE, "cycles=0", f"hydra.run.dir={folder}"):
        rig_client.run(folder / "rig.json", Hardware())
    config = folder / "config.yaml"
    config.write_text(config.read_text().replace("127.0.0.1", "localhost"))
    monkeypatch.chdir(tmp_path)
    assert command(f"resume={folder}") == 2
    assert "listen at tissue.host=localhost" in "".join(capfd.readouterr())


def has_octave_with_json():
    trial = ["octave-cli", "--norc", "--eval", "jsondecode('1');"]  # Ubuntu 22.04's Octave 6 has none
    return shutil.which("octave-cli") and subprocess.run(trial, timeout=120).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("language", ["python", "octave"])
@pytest.mark.parametrize("is_in_time", [False, True])
def test_an_example_client_teaches_its_stand_in(tmp_path, language, is_in_time):
    file = tmp_path / "rig.json"
    client = [sys.executable, "-I", "-S", EXAMPLES / "rig_client.py", file]  # no installed package is seen
    if language == "octave":
        if not (shutil.which("curl") and has_octave_with_json()):
            pytest.skip("examples/rig_client.m is not tested: it needs GNU Octave 7 or later, and curl")
        client = ["octave-cli", "--norc", "--path", EXAMPLES, "--eval", f"rig_client('{file}');"]
    task = ["task=structure", f"task.file={EXAMPLES / 'two_assemblies.csv'}", "report=false"]
    task = [*task, "tissue.n_neurons=4"]
    if is_in_time:  # the stand-in has no inhibition, with which to learn it
        task = [
            "task=memory",
            "task.items=2",
            "task.delay=0",
            "tissue.n_neurons=12",
            "cycles=0",
            "report=false",
        ]
    with serving(tmp_path, *task, "tissue=remote", f"hydra.run.dir={tmp_path}"):
        subprocess.run(client, check=True, timeout=600)
    run = load_run(tmp_path)
    assert run.result["success"] != is_in_time
    assert any(trial.kind == "sequence" and trial.rates is not None for trial in run.trials()) == is_in_time


# MATLAB's `system` runs the user's own shell, and returns its banner too. Octave's always runs sh.
TCSH_SYSTEM = """function [status, output] = system(command)
    folder = fileparts(mfilename('fullpath'));
    for file = [fopen([folder '/command'], 'w'), fopen([folder '/commands'], 'a')]
        fprintf(file, 'echo Welcome to rig 101\\n%s\\n', command);
        fclose(file);
    end
    [status, output] = builtin('system', ['tcsh -f ' folder '/command']);
end
"""


@pytest.mark.slow
def test_the_matlab_client_survives_tcsh_and_a_banner_and_shows_no_token(tmp_path):
    if not (shutil.which("tcsh") and shutil.which("curl") and has_octave_with_json()):
        pytest.skip("examples/rig_client.m is not tested under tcsh: it needs that, GNU Octave 7 and curl")
    (tmp_path / "system.m").write_text(TCSH_SYSTEM)
    (temporary := tmp_path / "with space").mkdir()
    folder, paths = tmp_path / "run", ["--path", EXAMPLES, "--path", tmp_path]
    client = ["octave-cli", "--norc", *paths, "--eval", f"rig_client('{folder / 'rig.json'}');"]
    with serving(folder, *REMOTE, "cycles=1", f"hydra.run.dir={folder}") as rig:
        subprocess.run(client, check=True, timeout=120, env=os.environ | {"TMPDIR": str(temporary)})
    commands = (tmp_path / "commands").read_text()
    assert ("curl" in commands, rig["token"] in commands, list(temporary.iterdir())) == (True, False, [])
    assert [trial.idle_seconds > 0 for trial in load_run(folder).trials()] == [False, True, True, True]


class Mishaps:
    """Stands between the client and the server. At seeded moments it drops a reply, or stops the server."""

    def __init__(self, folder, seed, signals, drops):
        self._rng, self._opener, self._folder = np.random.default_rng(seed), rig_client.DIRECT, folder
        self.to_come = list(self._rng.permutation([*signals, *[0] * drops]))
        self._restarting = None
        words = ["stop_when_learned=false", f"cycles={2 * len(self.to_come)}", f"hydra.run.dir={folder}"]
        self.server = start(*REMOTE, *words, cwd=folder.parent)

    def open(self, request, timeout):
        if self._restarting and self._restarting.is_alive():
            return self._opener.open(request, timeout=timeout)
        mishap = self.to_come[-1] if self.to_come and self._rng.random() < 0.3 else None
        if mishap:  # within this request, or in the work that follows it
            self._restarting = threading.Timer(self._rng.exponential(0.005), self._restart, [mishap])
            self._restarting.start()
            self.to_come.pop()
        with self._opener.open(request, timeout=timeout) as reply:
            content = reply.read()
        if mishap == 0:
            self.to_come.pop()
            raise ConnectionResetError("the reply was dropped")
        return io.BytesIO(content)

    def _restart(self, number):
        file = self._folder / "rig.json"
        before = file.stat().st_mtime_ns
        self.server.send_signal(number)
        self.server.communicate()
        self.server = start(f"resume={self._folder}", cwd=self._folder.parent)
        wait_for(lambda: file.exists() and file.stat().st_mtime_ns != before, self.server)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="it sends POSIX signals")
@pytest.mark.parametrize(
    ("kills", "polite_stops", "drops"), [(2, 1, 20), pytest.param(20, 3, 20, marks=pytest.mark.exhaustive)]
)
def test_kills_and_dropped_replies_lose_no_trial_and_double_none(
    tmp_path, monkeypatch, kills, polite_stops, drops
):
    folder, hardware = tmp_path / "run", Hardware()
    mishaps = Mishaps(folder, 0, [signal.SIGKILL] * kills + [signal.SIGTERM] * polite_stops, drops)
    monkeypatch.setattr(rig_client, "DIRECT", mishaps)
    monkeypatch.setattr(rig_client, "RETRY_SECONDS", 0.05)
    monkeypatch.setattr(rig_client, "PATIENCE_SECONDS", 180)
    try:
        wait_for((folder / "rig.json").exists, mishaps.server)
        rig_client.run(folder / "rig.json", hardware)
        output, _ = mishaps.server.communicate(timeout=60)
    finally:
        mishaps.server.kill()
    assert (mishaps.server.returncode, mishaps.to_come) == (0, []), output
    hardware.assert_stored_in(folder)
    run = load_run(folder)
    assert run.result["tissue_seconds"] == sum(row[1] for row in hardware.rows)
    np.testing.assert_allclose(run.stimulation, hardware.dish.received)
