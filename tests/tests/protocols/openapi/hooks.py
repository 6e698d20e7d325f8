"""Points schemathesis's requests at things that exist, so that they get past 400 and 404.

Each answer is noted in the file `answers`, as its status and its operation's id.
"""

import itertools
import json
import os
import re
from collections import Counter
from typing import Any
from urllib.parse import urlencode

import requests
import schemathesis

API = f"{os.environ['ROWMQ_URL']}/v1"
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,252}")
DURATION = re.compile(r"([0-9]+(ms|s|m|h|d))+")
MESSAGE = {
    "body": {"cents": 6000},
    "key": "order-7",
    "tag": "paid",
    "lookupKeys": ["ann"],
}
BINARY = {"bodyBase64": "/wA=", "headers": {"region": "eu"}}
DELAYED = {**MESSAGE, "delay": "1h"}
PASSWORD = "a long passphrase"
NAMES = {
    "topics": "orders",
    "groups": "billing",
    "tokens": "checkout",
    "producers": "checkout",
    "applications": "shop",
    "users": "ann",
}

session = requests.Session()
session.headers["Authorization"] = f"Bearer {os.environ['ROWMQ_TOKEN']}"
session.trust_env = False
calls: Counter[str] = Counter()
serial = itertools.count()
previous = ""


def call(method: str, path: str, body: Any = None, may_miss: bool = False) -> Any:
    answer = session.request(method, f"{API}/{path}", json=body, timeout=90)
    if may_miss and answer.status_code == 404:
        return None
    assert answer.ok, f"{method} {path} gave {answer.status_code} {answer.text}"
    return answer.json() if answer.content else None


def lease(*messages: dict[str, Any]) -> list[str]:
    call("POST", "topics/orders/messages", {"messages": messages})
    received = call(
        "POST", "groups/billing/receive", {"max": len(messages), "consumer": "first"}
    )
    return [message["receipt"] for message in received["messages"]]


def prepare() -> str:
    messages = [{"topic": "orders", **MESSAGE}, {"topic": "orders", **BINARY}]
    request = {"producer": "checkout", "messages": messages, "checkAfter": "0s"}
    return str(call("POST", "transactions", request)["id"])


def set_the_scene() -> None:
    """Starts afresh, with a message of each status."""
    for path in ("groups/billing", "topics/orders", "tokens/checkout"):
        manager = call("GET", f"{path}/manager", may_miss=True) or {}
        query = urlencode({"manager": manager["name"]} if manager else {})
        call("DELETE", f"{path}?force=true&{query}", may_miss=True)
    call("PUT", "topics/orders", {})
    group = {"subscriptions": [{"topic": "orders"}], "alerts": {}}
    call("PUT", "groups/billing", group)
    call("PUT", "tokens/checkout", {"publish": ["orders"]})
    done, retrying, _, *dead = lease(MESSAGE, MESSAGE, MESSAGE, MESSAGE, BINARY)
    call("POST", "groups/billing/ack", {"receipts": [done], "note": "fine"})
    call("POST", "groups/billing/nack", {"receipts": [retrying], "delay": "1h"})
    call("POST", "groups/billing/nack", {"receipts": dead, "dead": True, "reason": "x"})
    call("POST", "topics/orders/messages", {"messages": [BINARY, DELAYED]})
    prepare()


def real_id(path: str, method: str) -> Any:
    if path.startswith("/v1/transactions/"):
        return prepare()
    if path.startswith("/v1/outbox/"):
        return next((row["id"] for row in call("GET", "outbox/rejected")["rows"]), 0)
    if method == "GET" or (method != "POST" and next(serial) % 2):
        stored = call("GET", "messages?topic=orders")["messages"]
        if stored:
            return stored[next(serial) % len(stored)]["id"]
    return call("POST", "topics/orders/messages", DELAYED)["ids"][0]


def is_name(value: Any) -> bool:
    return value is not None and bool(NAME.fullmatch(str(value)))


def make_real(case: schemathesis.Case) -> None:
    """Replaces the names, ids and receipts that are well-formed. Bad ones stay bad."""
    for kind, field in re.findall(r"(\w+)/\{(\w+)\}", case.path):
        if is_name(case.path_parameters.get(field)) and kind != "consumers":
            real = NAMES.get(kind) or real_id(case.path, case.method)
            case.path_parameters[field] = real
    # No generated tag is the version of an object.
    for header in ("If-Match", "If-None-Match"):
        if case.headers and header in case.headers:
            del case.headers[header]
    for fields in (case.query, case.body):
        if not isinstance(fields, dict):
            continue
        for field in ("topic", "group", "producer"):
            if isinstance(fields.get(field), str) and is_name(fields[field]):
                fields[field] = NAMES[f"{field}s"]
        if next(serial) % 4:
            fields.pop("cursor", None)
        for field in ("receipts", "ack"):
            if isinstance(fields.get(field), list) and 0 < len(fields[field]) < 100:
                fields[field] = lease(MESSAGE)


def tighten(part: Any) -> None:
    """Takes away the room that the document leaves for later brokers and for generators."""
    if isinstance(part, dict):
        if part.get("additionalProperties") is True:
            part["additionalProperties"] = False
        if "x-extensible-enum" in part:
            part["enum"] = part.pop("x-extensible-enum")
        if "x-other-content" in part:
            part["content"].update(part.pop("x-other-content"))
        part = list(part.values())
    if isinstance(part, list):
        for inner in part:
            tighten(inner)


@schemathesis.hook
def before_load_schema(context: schemathesis.HookContext, raw_schema: Any) -> None:
    tighten(raw_schema)


@schemathesis.hook
def before_call(
    context: schemathesis.HookContext, case: schemathesis.Case, kwargs: Any
) -> None:
    global previous
    operation = case.operation.definition.raw["operationId"]
    is_configuration = re.fullmatch(r"(delete|put)(Topic|Group|Token)", operation)
    # Each phase comes back to an operation, after others have deleted what it needs.
    if operation != previous or (is_configuration and calls[operation] % 16 == 0):
        set_the_scene()
    if re.search("User|Application|signIn|Password", operation):
        set_up_accounts(case, operation, is_first=operation != previous)
    previous = operation
    # The fourth request goes out as it was generated.
    if calls[operation] % 4 != 3:
        make_real(case)
    # The scene is fresh and has messages, and few generated queries discard them.
    if operation in ("deleteTopic", "deleteGroup") and calls[operation] % 16 == 0:
        case.query = {"force": "true"}
    calls[operation] += 1
    if isinstance(case.body, dict) and DURATION.fullmatch(str(case.body.get("wait"))):
        case.body["wait"] = "1ms"
    if (
        operation.startswith("orphan")
        and case.query.get("manager")
        and calls[operation] % 2
    ):
        adopt(case)


def set_up_accounts(case: schemathesis.Case, operation: str, is_first: bool) -> None:
    """Hashing a password is slow, so only an operation's first request has a real one."""
    if not is_first and calls[operation] != 1:
        return
    call("PUT", "applications/shop", {})
    call("PUT", "users/ann", {"password": PASSWORD})
    if operation == "signIn":
        case.body = {"user": "ann", "password": PASSWORD}


def adopt(case: schemathesis.Case) -> None:
    kind = case.path.split("/")[2]
    path = f"{kind}/{NAMES[kind]}"
    call("PUT", f"{path}?manager=manifest&adopt=true", call("GET", path))
    case.query["manager"] = "manifest"


@schemathesis.hook
def after_call(
    context: schemathesis.HookContext,
    case: schemathesis.Case,
    response: schemathesis.Response,
) -> None:
    with open("answers", "a") as answers:
        print(
            response.status_code,
            case.operation.definition.raw["operationId"],
            file=answers,
        )


@schemathesis.serializer("application/x-ndjson")
def lines(context: Any, value: Any) -> bytes:
    text = value if isinstance(value, str) else json.dumps(value)
    return text.encode(errors="replace")
