"""The lines of the conformance protocol, and their translation from and to the SDK's types."""

import base64
import concurrent.futures
import itertools
import json
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import rowmq
import spans

Json = dict[str, Any]

_ERROR_KINDS = {
    rowmq.InvalidError: "invalid",
    rowmq.RefusedError: "refused",
    rowmq.UnreachableError: "unreachable",
    rowmq.UnexpectedError: "unexpected",
    rowmq.OutcomeUnknownError: "outcomeUnknown",
}
_output = threading.Lock()
_call_numbers = itertools.count(1)
open_calls: dict[int, concurrent.futures.Future[Json]] = {}


def write(line: Json) -> None:
    with _output:
        print(json.dumps(line), flush=True)


def read_commands(start: Callable[[Json], object]) -> None:
    # A daemon thread that is reading sys.stdin would make the interpreter abort at its exit.
    with open(0, "rb", closefd=False) as lines:
        for line in lines:
            fields = json.loads(line)
            if "finish" not in fields:
                start(fields)
            elif waiting := open_calls.pop(fields["finish"], None):
                waiting.set_result(fields)
    os._exit(0)


@contextmanager
def call(fields: Json) -> Iterator[tuple[int, concurrent.futures.Future[Json]]]:
    """Reports a call, and gives its number and the future of its `finish`."""
    number = next(_call_numbers)
    finish = open_calls[number] = concurrent.futures.Future()
    finish.set_running_or_notify_cancel()
    write({"call": number, **fields, **spans.current_ids()})
    try:
        yield number, finish
    finally:
        open_calls.pop(number, None)


def end_call(finish: Json) -> Any:
    """Returns or raises what the suite has asked for."""
    time.sleep(finish.get("blockMs", 0) / 1000)
    match finish["outcome"]:
        case "ok":
            return [outgoing(message) for message in finish.get("publish", ())]
        case "commit" | "rollback" | "unknown" as decision:
            return rowmq.Decision(decision)
        case "partial":
            raise rowmq.BatchFailure(
                {it["id"]: _failure(it) for it in finish["failures"]}
            )
    raise _failure(finish)


def _failure(finish: Json) -> BaseException:
    reason = finish.get("reason", "")
    return {
        "throw": RuntimeError(reason),
        "crash": SystemExit(reason),
        "retry": rowmq.Retry(reason, **arguments(finish, "delayMs")),
        "dead": rowmq.Dead(reason),
        "release": rowmq.Release(),
    }[finish["outcome"]]


def arguments(fields: Json, *names: str) -> Json:
    """Turns fields into keyword arguments: `retryForMs` becomes `retry_for`, in seconds."""
    found = {}
    for name in names:
        if fields.get(name) is not None:
            words = (
                f"_{it.lower()}" if it.isupper() else it
                for it in name.removesuffix("Ms")
            )
            found["".join(words)] = (
                fields[name] / 1000 if name.endswith("Ms") else fields[name]
            )
    return found


def body(message: Json) -> Any:
    return (
        message["body"]
        if "body" in message
        else base64.b64decode(message["bodyBase64"])
    )


def options(message: Json) -> Json:
    names = ("key", "tag", "lookupKeys", "headers", "dedupId", "maxAttempts")
    found = arguments(message, *names, "delayMs", "ttlMs", "timeoutMs")
    if "deliverAt" in message:
        found["deliver_at"] = datetime.fromisoformat(message["deliverAt"])
    return found


def outgoing(message: Json, topic: str = "") -> rowmq.Outgoing:
    return rowmq.Outgoing(
        message.get("topic", topic), body(message), **options(message)
    )


def repair(fields: Json) -> rowmq.Repair:
    native = rowmq.Repair(fields["id"], headers=fields.get("headers"))
    if "body" in fields or "bodyBase64" in fields:
        native.body = body(fields)
    return native


def describe_message(message: rowmq.Message) -> Json:
    optional = {
        "key": message.key,
        "tag": message.tag,
        "lookupKeys": message.lookup_keys or None,
        "headers": message.headers or None,
    }
    is_binary = isinstance(message.body, bytes)
    return {
        "id": message.id,
        "topic": message.topic,
        "attempt": message.attempt,
        "publishedAt": message.published_at.isoformat(),
        **(
            {"bodyBase64": base64.b64encode(message.body).decode()}
            if is_binary
            else {"body": message.body}
        ),
        **{name: value for name, value in optional.items() if value is not None},
    }


def describe_error(error: BaseException) -> Json:
    described = {
        "kind": _ERROR_KINDS.get(type(error), "other"),
        "transient": isinstance(error, rowmq.Error) and error.transient,
        "text": str(error),
    }
    if isinstance(error, rowmq.RefusedError):
        described |= {"status": error.status, "code": error.code}
        if error.field:
            described["field"] = error.field
    return {"error": described}
