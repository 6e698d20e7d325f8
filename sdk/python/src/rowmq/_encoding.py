"""Checks outgoing messages, and turns them into JSON.

This happens in the caller's thread, so a later change of a body has no effect.
"""

import base64
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress

from . import _checks, _limits
from ._errors import InvalidError
from ._messages import Outgoing, Repair
from ._wire import Json, encode, format_duration

TraceHeaders = Mapping[str, str]


def message_fields(message: Outgoing, trace: TraceHeaders) -> Json:
    """Returns the fields that the HTTP API takes, without the topic."""
    fields = _body_field(message.body)
    if message.key is not None:
        fields["key"] = _checks.key("key", message.key)
    if message.tag is not None:
        fields["tag"] = _checks.key("tag", message.tag)
    if message.lookup_keys:
        keys = _checks.items("lookup_keys", message.lookup_keys, _limits.LOOKUP_KEYS)
        fields["lookupKeys"] = [_checks.key("lookup_keys", key) for key in keys]
    if message.headers or trace:
        fields["headers"] = _headers(message.headers or {}, trace)
    if message.delay is not None:
        fields["delay"] = format_duration(_checks.seconds("delay", message.delay))
    if message.deliver_at is not None:
        if message.delay is not None:
            raise InvalidError("deliver_at", "comes with delay; give only one")
        fields["deliverAt"] = _checks.timestamp("deliver_at", message.deliver_at)
    if message.dedup_id is not None:
        if message.dedup_id == "":
            raise InvalidError("dedup_id", "is empty; give it a value or leave it out")
        fields["dedupId"] = _checks.key("dedup_id", message.dedup_id)
    if message.ttl is not None:
        fields["ttl"] = format_duration(_checks.seconds("ttl", message.ttl, _limits.SHORTEST))
    if message.max_attempts is not None:
        attempts = _checks.count("max_attempts", message.max_attempts, _limits.ATTEMPTS, least=0)
        fields["maxAttempts"] = attempts
    if message.timeout is not None:
        fields["timeout"] = format_duration(_checks.lease("timeout", message.timeout))
    return fields


def _body_field(body: object) -> Json:
    if isinstance(body, (bytes, bytearray, memoryview)):
        return {"bodyBase64": base64.b64encode(bytes(body)).decode()}
    return {"body": body}


def _headers(given: Mapping[str, str], trace: TraceHeaders) -> dict[str, str]:
    headers = _checks.string_map("headers", given)
    if trace and "traceparent" not in headers:
        # Tracing must not make a valid message invalid.
        with suppress(InvalidError):
            return _checks.string_map("headers", {**headers, **trace})
    return headers


def encode_fields(fields: Json) -> bytes:
    encoded = encode(fields, "body")
    # A broker closes the connection on an oversized request, which would look like an outage.
    _checks.size("body", len(encoded), _limits.REQUEST_BYTES)
    # Counting brackets is much faster than walking the body, and clears most bodies.
    may_be_deep = encoded.count(b"[") + encoded.count(b"{") > _limits.JSON_DEPTH
    if may_be_deep and _is_deeper(fields.get("body"), _limits.JSON_DEPTH):
        raise InvalidError("body", f"is nested over {_limits.JSON_DEPTH} deep; send it as a string")
    return encoded


def _is_deeper(value: object, levels: int) -> bool:
    if not isinstance(value, (dict, list, tuple)):
        return False
    children = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(child, levels - 1) for child in children)


def encode_message(message: Outgoing, trace: TraceHeaders) -> bytes:
    return encode_fields(message_fields(message, trace))


def encode_body(body: object) -> bytes:
    """Encodes a message that has only a body, which is faster than `encode_message`."""
    if not isinstance(body, str):
        return encode_fields(_body_field(body))
    encoded = b'{"body":%b}' % encode(body, "body")
    _checks.size("body", len(encoded), _limits.REQUEST_BYTES)
    return encoded


def join_messages(messages: Sequence[bytes]) -> bytes:
    # One message travels without a list, so that a refusal names `body` and not `messages[0].body`.
    if len(messages) == 1:
        return messages[0]
    return b'{"messages":[%b]}' % b",".join(messages)


def encode_batch(topic: str, messages: Sequence[object], trace: TraceHeaders) -> bytes:
    """Encodes a publish request. Each entry is a body, or an `Outgoing` for the same topic."""
    encoded = []
    for entry in messages:
        message = entry if isinstance(entry, Outgoing) else Outgoing(topic, entry)
        if message.topic != topic:
            raise InvalidError("messages", f"has a message for another topic than {topic}")
        encoded.append(encode_message(message, trace))
    return _request({}, "messages", encoded)


def encode_addressed(
    request: Json, field: str, messages: Iterable[Outgoing], trace: TraceHeaders
) -> bytes:
    """Encodes a request whose `field` lists messages with their topics."""
    topics, encoded = set(), []
    for message in _checks.items("messages", messages, _limits.BATCH):
        if not isinstance(message, Outgoing):
            raise InvalidError("messages", f"has a {type(message).__name__}; use rowmq.Outgoing")
        topic = _checks.name("topic", message.topic)
        topics.add(topic)
        encoded.append(encode_fields({"topic": topic, **message_fields(message, trace)}))
    if not encoded:
        raise InvalidError("messages", "is empty; give at least one")
    if len(topics) > _limits.TOPICS:
        raise InvalidError("messages", f"has {len(topics)} topics; use at most {_limits.TOPICS}")
    return _request(request, field, encoded)


def encode_repairs(repairs: Iterable[Repair]) -> bytes:
    encoded = []
    for repair in repairs:
        if not isinstance(repair, Repair):
            raise InvalidError("repairs", f"has a {type(repair).__name__}; use rowmq.Repair")
        fields: Json = {"id": _checks.name("id", repair.id)}
        if repair.body is not ...:
            fields |= _body_field(repair.body)
        if repair.headers is not None:
            fields["headers"] = _checks.string_map("headers", repair.headers)
        encoded.append(encode_fields(fields))
    return _request({}, "messages", encoded)


def _request(fields: Json, list_field: str, entries: list[bytes]) -> bytes:
    opening = encode({**fields, list_field: []}).removesuffix(b"]}")
    request = b"%b%b]}" % (opening, b",".join(entries))
    _checks.size("messages", len(request), _limits.REQUEST_BYTES)
    return request
