"""Messages as applications see them."""

import base64
from collections import deque
from collections.abc import Mapping, Sequence, ValuesView
from dataclasses import KW_ONLY, dataclass, field
from datetime import datetime, timezone
from typing import Any, TypedDict

from ._checks import Duration
from ._wire import Json, parse_duration, parse_time


@dataclass(frozen=True, slots=True)
class Message:
    """A message that was received. To test a handler, make one: `Message("paid", key="order-7")`."""

    body: Any
    """A `str`, `bytes` or any other JSON value, as it was published."""
    _: KW_ONLY
    id: str = "1"
    topic: str = ""
    key: str | None = None
    tag: str | None = None
    lookup_keys: Sequence[str] = ()
    headers: Mapping[str, str] = field(default_factory=dict)
    attempt: int = 1
    """1 on the first delivery."""
    published_at: datetime = field(default_factory=lambda: datetime.now(timezone.utc))
    receipt: str = field(default="", repr=False)
    """What `ack`, `nack`, `release` and `extend` take."""
    order_key: str | None = None
    """Messages of a topic that share this key must be handled one after another."""
    lease: float = 30.0
    """The seconds for which the receive has leased the message."""
    timeout: float | None = None
    """The attempt fails this many seconds after the receive, however its lease is extended."""


@dataclass(slots=True)
class Outgoing:
    """A message to publish with an ack, in a transaction or in a batch."""

    topic: str
    body: Any
    """A `str`, `bytes` or anything that `json.dumps` takes."""
    _: KW_ONLY
    key: str | None = None
    """Decides the partition and the order."""
    tag: str | None = None
    """The kind of message, by which subscriptions can filter."""
    lookup_keys: Sequence[str] = ()
    """More values by which a search finds the message."""
    headers: Mapping[str, str] | None = None
    delay: Duration | None = None
    """Holds the message back for this long."""
    deliver_at: datetime | None = None
    """Holds the message back until this time, which needs a time zone."""
    dedup_id: str | None = None
    """A repeat within the topic's `dedupWindow` gets the first id, and is not stored."""
    ttl: Duration | None = None
    """Overrides the topic's `ttl`."""
    max_attempts: int | None = None
    """Overrides the group's `retry.maxAttempts`."""
    timeout: Duration | None = None
    """Overrides the group's `timeout`, which limits one call of a handler."""


@dataclass(slots=True)
class Repair:
    """A change to a dead letter. What is left out stays as it is."""

    id: str
    _: KW_ONLY
    body: Any = ...
    """A `str`, `bytes` or anything that `json.dumps` takes. `None` is JSON's `null`."""
    headers: Mapping[str, str] | None = None
    """Replaces all headers, so `{}` removes them."""


class MessageOptions(TypedDict, total=False):
    """The keyword arguments of a publish. `Outgoing` describes them."""

    key: str | None
    tag: str | None
    lookup_keys: Sequence[str]
    headers: Mapping[str, str] | None
    delay: Duration | None
    deliver_at: datetime | None
    dedup_id: str | None
    ttl: Duration | None
    max_attempts: int | None
    timeout: Duration | None


def has_outgoing(result: object, levels: int = 3) -> bool:
    """Whether a handler's result is meant to be published, even if its form is wrong."""
    if isinstance(result, dict):
        result = result.values()
    if levels > 0 and isinstance(result, (list, tuple, deque, ValuesView)):
        return any(has_outgoing(item, levels - 1) for item in result)
    return isinstance(result, Outgoing)


def parse_body(fields: Json) -> Any:
    return fields["body"] if "body" in fields else base64.b64decode(fields["bodyBase64"])


def parse_received(answer: Json) -> list[Message]:
    return [
        Message(
            parse_body(fields),
            id=fields["id"],
            topic=fields["topic"],
            key=fields.get("key"),
            tag=fields.get("tag"),
            lookup_keys=tuple(fields.get("lookupKeys", ())),
            headers=fields.get("headers", {}),
            attempt=fields["attempt"],
            published_at=parse_time(fields["publishedAt"]),
            receipt=fields["receipt"],
            order_key=fields.get("orderKey"),
            lease=parse_duration(answer["lease"]),
            timeout=parse_duration(fields["timeout"]) if fields.get("timeout") else None,
        )
        for fields in answer["messages"]
    ]
