"""`tissue=remote`: the server from which a rig fetches its trials, and what the rig needs to find it."""

import ipaddress
import json
import logging
import os
import secrets
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import uvicorn

from stimtrain.api.routes import Routes
from stimtrain.errors import InputError
from stimtrain.rig.durable import replacing
from stimtrain.rig.handover import Handover
from stimtrain.runs.run_folder import RunFolder, read_file
from stimtrain.runs.user_state import recall, remember

log = logging.getLogger("stimtrain")

LINGER_SECONDS = 60.0  # for the rig to hear that the run is over
KEEP_ALIVE_SECONDS = 24 * 3600  # a rig's open connection is idle for as long as a trial lasts


class RemoteRig(Handover):
    """A rig that asks and tells over HTTP. A `port` of 0 picks a free one."""

    def __init__(self, n_neurons: int, host: str = "127.0.0.1", port: int = 0) -> None:
        super().__init__(n_neurons)
        self._host, self._port = host, port

    @contextmanager
    def serving(self, folder: RunFolder, resume: bool) -> Iterator[Callable[[bool], None]]:
        """Listen for as long as the block lasts, and keep rig.json in `folder` meanwhile.

        Yields the function that tells the rig whether the finished run is a success, and waits until it
        has heard.
        """
        key = os.fsencode(folder.path.resolve())
        token, earlier_port = (resume and _earlier_address(key)) or (secrets.token_hex(32), 0)
        self.recall(folder.journal(self.n_neurons).read().trials)  # a rig may already be retrying an answer
        self.missing = read_file(folder.path / "run.json").get("settings", {}).get("noise.missing", False)
        routes, rig_file = Routes(self, token), folder.path / "rig.json"

        def conclude(success: bool) -> None:
            routes.success = bool(success)
            self.close()
            if not routes.done_fetched.wait(1):
                log.info("Waiting up to %g s for the rig to hear that the run is over.", LINGER_SECONDS)
                routes.done_fetched.wait(LINGER_SECONDS - 1)

        with self._listen(earlier_port) as listener, _answering(routes, listener):
            address, port = listener.getsockname()[:2]
            try:
                remember("rigs", key, json.dumps({"token": token, "port": port}).encode())
                with replacing(rig_file, mode=0o600) as stream:
                    stream.write(json.dumps({"url": _url(address, port), "token": token}).encode())
                log.info("Listening at %s. Give the rig %s", _url(address, port), rig_file)
                if not ipaddress.ip_address(address).is_loopback:
                    log.warning("Other computers can reach this port, and its traffic is not encrypted.")
                yield conclude
            finally:
                self.close()
                rig_file.unlink(missing_ok=True)

    def _listen(self, earlier_port: int) -> socket.socket:
        if earlier_port and not self._port:
            with suppress(OSError):
                return _listener(self._host, earlier_port)
            log.warning("This run's port, %d, is taken: start the rig's program again.", earlier_port)
        try:
            return _listener(self._host, self._port)
        except (OSError, UnicodeError) as error:
            place = f"tissue.host={self._host} tissue.port={self._port}"
            raise InputError(f"cannot listen at {place}: {error}") from error


def _listener(host: str, port: int) -> socket.socket:
    is_ipv6 = ":" in host
    # At "::" the run gives out this computer's name, which may resolve to IPv4 alone.
    both = is_ipv6 and not host.strip(":0") and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
    listener = socket.create_server((host, port), family=family, dualstack_ipv6=both)
    # Otherwise each reply on a connection that is kept open waits 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def _answering(routes: Routes, listener: socket.socket) -> Iterator[None]:
    quiet: dict[str, Any] = {"log_config": None, "log_level": "error", "access_log": False}
    timeouts: dict[str, Any] = {"timeout_keep_alive": KEEP_ALIVE_SECONDS, "timeout_graceful_shutdown": 3}
    config = uvicorn.Config(routes, lifespan="off", ws="none", **timeouts, **quiet)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()


def _url(address: str, port: int) -> str:
    host = socket.gethostname() if ipaddress.ip_address(address).is_unspecified else address
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _earlier_address(key: bytes) -> tuple[str, int] | None:
    try:
        kept = json.loads(recall("rigs", key) or "")
        return str(kept["token"]), int(kept["port"])
    except (ValueError, KeyError, TypeError):
        log.warning("No token is kept for this folder, so it gets a new one: start the rig's program again.")
        return None
