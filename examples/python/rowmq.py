"""Calls to a RowMQ broker, which are repeated until it answers."""

import http.client
import json
import os
import random
import signal
import sys
import time
import urllib.error
import urllib.request
from typing import Any

URL = os.environ.get("ROWMQ_URL", "http://127.0.0.1:7450").rstrip("/")
TOKEN = os.environ.get("ROWMQ_TOKEN", "").strip()
RETRY_SECONDS = 300
SHORT_WAIT = "500ms"
TRANSIENT = {408, 429, 502, 503, 504}

stopping = False


class Failed(Exception):
    """The broker refused a call, or stayed away for too long."""


class Stopped(Failed):
    """The program was told to stop before a call was answered."""


def stop_on_signals() -> None:
    """Has SIGTERM and Ctrl-C set `stopping`, and interrupt nothing."""

    def stop(*_: object) -> None:
        global stopping
        stopping = True
        os.write(2, b"stopping\n")  # print is not safe in a signal handler.

    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGINT, stop)


def call(method: str, path: str, body: dict[str, Any], key: str | None = None) -> Any:
    """Returns the answer's JSON. Every attempt carries the same idempotency `key`."""
    request = urllib.request.Request(
        URL + path, json.dumps(body).encode(), method=method
    )
    request.add_header("Content-Type", "application/json")
    if TOKEN:
        request.add_header("Authorization", f"Bearer {TOKEN}")
    if key:
        request.add_header("Idempotency-Key", key)

    deadline, backoff = time.monotonic() + RETRY_SECONDS, 0.2
    while True:
        pause = backoff * random.uniform(0.5, 1)
        try:
            try:
                with urllib.request.urlopen(request, timeout=30) as response:
                    return json.loads(response.read() or "null")
            except urllib.error.HTTPError as error:
                reason = f"{error.code} {error.read().decode(errors='replace')}"
                if error.code not in TRANSIENT:
                    raise Failed(reason) from None
                if error.code == 504 and "wait" in body:
                    # A proxy has ended a long poll. The next ones are shorter too.
                    body["wait"] = SHORT_WAIT
                    request.data = json.dumps(body).encode()
                if (seconds := error.headers.get("Retry-After", "")).isdecimal():
                    pause = max(pause, int(seconds))
        except (OSError, http.client.HTTPException) as error:
            reason = str(error)

        resume = time.monotonic() + pause
        if resume > deadline:
            raise Failed(reason)
        print(f"retrying: {reason}", file=sys.stderr)
        while not stopping and time.monotonic() < resume:
            time.sleep(0.05)
        if stopping:
            raise Stopped("stopped without an answer")
        backoff = min(backoff * 2, 5)
