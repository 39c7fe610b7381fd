"""The two HTTP routes by which a rig fetches its trials and answers them: see docs/reference/routes.md."""

import asyncio
import json
import logging
import math
import secrets
import threading
import time
from contextlib import suppress
from typing import Any

import orjson
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from stimtrain.rig.handover import AlreadyAnswered, Closed, Handover, UnknownTrial
from stimtrain.rig.trial import Trial

log = logging.getLogger(__name__)

LONGEST_WAIT_SECONDS = 2.0
GRACE_SECONDS = 60.0  # beyond a trial's length, after which a silent client is taken to be gone
SPARE_BYTES, BYTES_A_NUMBER = 2**20, 64  # a body's limit has room for indented numbers at full precision
STATUS_OF = {UnknownTrial: 404, AlreadyAnswered: 409, Closed: 503}


class Routes:
    """An ASGI application over a `Handover`, which refuses every request that lacks the `token`.

    Attributes:
        success: set it before closing the handover, if the run has finished.
        done_fetched: set once a rig has been told that the run is over.
    """

    def __init__(self, handover: Handover, token: str) -> None:
        self._handover, self._token = handover, token.encode()
        self.success: bool | None = None
        self.done_fetched = threading.Event()
        self._given: Trial | None = None  # the trial given out last; then to whom, and until when
        self._holder, self._held_until, self._has_warned = "", 0.0, False
        routes = [Route("/trial", self._give), Route("/trial/{id}", self._take, methods=["POST"])]
        self._app = Starlette(routes=routes, exception_handlers={HTTPException: _refusal})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and secrets.compare_digest(token.encode(), self._token):
            with suppress(ClientDisconnect):  # the rig will try again
                await self._app(scope, receive, send)
            return
        await _discard_body(request)
        advice = "send the header 'Authorization: Bearer TOKEN', with the token in the run's rig.json"
        error = HTTPException(401, f"the token is missing or wrong: {advice}", {"WWW-Authenticate": "Bearer"})
        await _refusal(request, error)(scope, receive, send)

    async def _give(self, request: Request) -> Response:
        if trial := await run_in_threadpool(self._handover.ask, LONGEST_WAIT_SECONDS):
            self._note_holder(trial, request.headers.get("stimtrain-client", ""))
            about = {"id": trial.number, "kind": trial.kind, "seconds": float(trial.seconds)}
            # The standard library takes twenty times as long to write the numbers.
            body = orjson.dumps({"status": "trial", **about, "stimulation": trial.stimulation.tolist()})
            return Response(body, media_type="application/json")
        if self.success is not None:
            self.done_fetched.set()
            return JSONResponse({"status": "done", "success": self.success})
        if self._handover.is_closed:
            raise HTTPException(503, "the run has stopped: try again once it is resumed")
        return JSONResponse({"status": "wait"})

    def _note_holder(self, trial: Trial, client: str) -> None:
        """A restarted client must get the open trial again, so only one with another name is refused."""
        if self._given is None or self._given.number != trial.number:
            self._given, self._holder, self._has_warned = trial, "", False
        else:
            seconds = self._held_until - time.monotonic()
            if client and self._holder not in ("", client) and seconds > 0:
                raise HTTPException(
                    409,
                    f"trial {trial.number} is being applied by the client {self._holder!r}: "
                    f"if that one has stopped, ask again in {math.ceil(seconds)} s",
                )
            if not self._has_warned:
                log.warning(
                    "Trial %d was fetched again. That is right after a lost reply or a restart, but if two "
                    "clients are running, the tissue gets it twice: stop one.",
                    trial.number,
                )
            self._has_warned = True
        self._holder = client or self._holder
        self._held_until = time.monotonic() + trial.duration + GRACE_SECONDS

    async def _take(self, request: Request) -> JSONResponse:
        body, limit = bytearray(), SPARE_BYTES + BYTES_A_NUMBER * self._handover.largest_trial
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                await _discard_body(request)
                raise HTTPException(413, f"the body is too large: the limit is {limit} bytes")
        try:
            number = int(request.path_params["id"])
        except ValueError:
            raise HTTPException(404, "there is no such trial: an id is a whole number") from None
        try:
            await run_in_threadpool(self._handover.tell, number, *read_answer(body))
        except (ValueError, Closed) as error:
            raise HTTPException(STATUS_OF.get(type(error), 422), str(error)) from None
        return JSONResponse({"status": "stored"})


def read_answer(body: bytes | bytearray) -> tuple[list[list[float]], Any]:
    """Return the rows and the pause of `{"rates": ..., "idle_seconds": ...}`.

    A flat list is one row and null is NaN, which is how MATLAB writes them.

    Raises:
        ValueError: it says what the body holds instead.
    """
    try:  # unlike orjson, it takes a byte order mark, and reads NaN so that a refusal can say where it is
        content = json.loads(body, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the body is not JSON: {error}") from None
    rates = content.get("rates") if isinstance(content, dict) else None
    if not isinstance(rates, list):
        raise ValueError('the body must be {"rates": [[...]]}, with a row of numbers for each stimulus')
    rows = rates if all(isinstance(row, list) for row in rates) else [rates]
    for index, row in enumerate(rows):
        if len(row) != len(rows[0]):
            raise ValueError(f"rates of uneven shape: row {index} has {len(row)}, and row 0 {len(rows[0])}")
        for channel, value in enumerate(row):
            if value is None:
                row[channel] = math.nan
            elif type(value) is not float:
                raise ValueError(f"row {index}, channel {channel} is {json.dumps(value):.40}, and not a rate")
    return rows, content.get("idle_seconds", 0.0)


async def _discard_body(request: Request) -> None:
    """Let a client finish sending, or it would see a broken connection in place of the refusal."""
    with suppress(TimeoutError):
        async with asyncio.timeout(LONGEST_WAIT_SECONDS):
            while (await request.receive()).get("more_body"):
                pass


def _refusal(request: Request, error: Any) -> JSONResponse:
    return JSONResponse({"error": error.detail}, error.status_code, error.headers)
