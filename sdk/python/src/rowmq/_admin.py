"""Configuring and inspecting topics and groups. Both clients offer these functions as methods.

A spec is a dictionary with the fields of the HTTP API. So getting one, changing it and putting it
back keeps the fields that a newer broker has added.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, TypeVar
from urllib.parse import urlencode

from . import _checks, _limits
from ._api import Api
from ._encoding import encode_repairs
from ._errors import InvalidError, RefusedError
from ._messages import Repair, parse_body
from ._transport import Request, ignore
from ._wire import Json, encode, parse_time

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Stats:
    """How many of a group's messages are in each state, and the totals of what has happened."""

    ready: int
    in_flight: int
    retrying: int
    dead: int
    backlog: int
    acked: int
    failed: int
    expired: int
    oldest_ready_seconds: float
    partitions: list[dict[str, Any]]
    """The same for each partition, with the fields of the HTTP API."""


@dataclass(frozen=True, kw_only=True)
class DeadLetter:
    """A message that a group has given up on."""

    id: str
    topic: str
    body: Any
    key: str | None
    tag: str | None
    headers: Mapping[str, str]
    published_at: datetime
    dead_at: datetime
    attempts: int
    reason: str | None


@dataclass(frozen=True)
class SeekResult:
    """What a seek does to the group's backlog."""

    backlog_before: int
    backlog_after: int


@dataclass(frozen=True)
class RepairResult:
    """What a repair has done."""

    count: int
    """How many dead letters were given back."""
    missing: list[str]
    """The ids that were not dead. Nothing was done with them."""


async def put_topic(api: Api, /, topic: str, spec: Mapping[str, Any] | None = None) -> Json:
    """Creates the topic or replaces its whole spec. Returns the spec as it is stored."""
    return await _put(api, _topic_path(topic), spec or {})


async def get_topic(api: Api, /, topic: str) -> Json:
    """Returns the topic's spec. A missing topic is a `RefusedError` with the code `not_found`."""
    return await api.transport.call(Request("GET", _topic_path(topic), dict))


async def delete_topic(api: Api, /, topic: str, *, force: bool = False) -> None:
    """Deletes the topic. Without `force`, that is refused if it would discard messages."""
    await api.delete(_topic_path(topic) + _force_query(force))


async def topics(api: Api, /) -> dict[str, Json]:
    """Returns the spec of every topic, by name."""
    return await _specs(api, "topics")


async def put_group(
    api: Api, /, group: str, spec: Mapping[str, Any], *, force: bool = False
) -> Json:
    """Creates the group or replaces its whole spec. Returns the spec as it is stored.

    Without `force`, dropping a subscription is refused if it would discard messages.
    """
    return await _put(api, _group_path(group) + _force_query(force), spec)


async def get_group(api: Api, /, group: str) -> Json:
    """Returns the group's spec. A missing group is a `RefusedError` with the code `not_found`."""
    return await api.transport.call(Request("GET", _group_path(group), dict))


async def delete_group(api: Api, /, group: str, *, force: bool = False) -> None:
    """Deletes the group. Without `force`, that is refused if it would discard messages."""
    await api.delete(_group_path(group) + _force_query(force))


async def pause_group(api: Api, /, group: str) -> None:
    """Stops the group's deliveries. It works on a managed group, and no put ends it."""
    await api.transport.call(Request("POST", f"{_group_path(group)}/pause", ignore))


async def resume_group(api: Api, /, group: str) -> None:
    """Lets a paused group go on."""
    await api.transport.call(Request("POST", f"{_group_path(group)}/resume", ignore))


async def groups(api: Api, /) -> dict[str, Json]:
    """Returns the spec of every group, by name."""
    return await _specs(api, "groups")


async def stats(api: Api, /, group: str) -> Stats:
    """Counts the group's messages."""
    return await api.transport.call(Request("GET", f"{_group_path(group)}/stats", _parse_stats))


async def dead_letter_page(
    api: Api, group: str, reason: str | None, cursor: str | None
) -> tuple[list[DeadLetter], str | None]:
    path = f"{_group_path(group)}/dead-letters"
    return await _page(api, path, "messages", _parse_dead_letter, cursor=cursor, reason=reason)


async def replay(api: Api, /, group: str, ids: Collection[str]) -> int:
    """Gives dead letters back to their group. Returns how many were found."""
    checked = [_checks.name("ids", id) for id in _checks.items("ids", ids, _limits.BATCH)]
    return await _replay(api, group, {"ids": checked}) if checked else 0


async def replay_all(api: Api, /, group: str, *, reason: str | None = None) -> int:
    """Gives back all dead letters, or those with exactly this reason. Returns their number."""
    return await _replay(
        api, group, {"all": True, **({} if reason is None else {"reason": reason})}
    )


async def repair(api: Api, /, group: str, repairs: Iterable[Repair]) -> RepairResult:
    """Changes up to 1,000 dead letters and gives them back. Only this group gets the changes."""
    path = f"{_group_path(group)}/dead-letters/replay"
    listed = _checks.items("repairs", repairs, _limits.PAGE)
    if not listed:
        return RepairResult(0, [])
    return await api.transport.call(Request("POST", path, _parse_repair, encode_repairs(listed)))


async def seek(
    api: Api, /, group: str, to: Literal["earliest", "latest"] | datetime, *, dry_run: bool = False
) -> SeekResult:
    """Moves the group to another position in all its topics. Every older receipt becomes stale."""
    if isinstance(to, str) and to not in ("earliest", "latest"):
        raise InvalidError("to", 'must be "earliest", "latest" or a datetime')
    fields: Json = {"to": to if isinstance(to, str) else _checks.timestamp("to", to)}
    if dry_run:
        fields["dryRun"] = True
    path = f"{_group_path(group)}/seek"
    return await api.transport.call(Request("POST", path, _parse_seek, encode(fields)))


async def cancel(api: Api, /, message_id: str) -> bool:
    """Cancels a delayed message. Returns false if it is already due, and so is delivered."""
    path = f"/v1/messages/{_checks.name('message_id', message_id)}/cancel"
    try:
        await api.remove(Request("POST", path, ignore))
    except RefusedError as error:
        if error.code != "conflict":
            raise
        return False
    return True


def _topic_path(topic: str) -> str:
    return f"/v1/topics/{_checks.name('topic', topic)}"


def _group_path(group: str) -> str:
    return f"/v1/groups/{_checks.name('group', group)}"


def _force_query(force: bool) -> str:
    return "?force=true" if force else ""


async def _put(api: Api, path: str, spec: Mapping[str, Any]) -> Json:
    body = encode(dict(spec), "spec")
    _checks.size("spec", len(body), _limits.REQUEST_BYTES)
    return await api.transport.call(Request("PUT", path, dict, body))


async def _replay(api: Api, group: str, fields: Json) -> int:
    path = f"{_group_path(group)}/dead-letters/replay"
    return await api.transport.call(
        Request("POST", path, lambda it: int(it["count"]), encode(fields))
    )


async def _page(
    api: Api, path: str, field: str, parse_entry: Callable[[Json], T], **optional: str | None
) -> tuple[list[T], str | None]:
    def parse(answer: Json) -> tuple[list[T], str | None]:
        return [parse_entry(entry) for entry in answer[field]], answer.get("next")

    given = {name: value for name, value in optional.items() if value is not None}
    query = urlencode({"limit": _limits.PAGE, **given})
    return await api.transport.call(Request("GET", f"{path}?{query}", parse))


async def _specs(api: Api, kind: str) -> dict[str, Json]:
    specs: dict[str, Json] = {}
    cursor = None
    while True:
        page, cursor = await _page(api, f"/v1/{kind}", kind, _parse_named_spec, cursor=cursor)
        specs.update(page)
        if cursor is None:
            return specs


def _parse_named_spec(fields: Json) -> tuple[str, Json]:
    return fields["name"], fields["spec"]


def _parse_repair(fields: Json) -> RepairResult:
    return RepairResult(fields["count"], fields.get("missing", []))


def _parse_seek(fields: Json) -> SeekResult:
    return SeekResult(fields["backlogBefore"], fields["backlogAfter"])


def _parse_stats(fields: Json) -> Stats:
    return Stats(
        ready=fields["ready"],
        in_flight=fields["inFlight"],
        retrying=fields["retrying"],
        dead=fields["dead"],
        backlog=fields["backlog"],
        acked=fields.get("acked", 0),
        failed=fields.get("failed", 0),
        expired=fields.get("expired", 0),
        oldest_ready_seconds=fields["oldestReadySeconds"],
        partitions=fields["partitions"],
    )


def _parse_dead_letter(fields: Json) -> DeadLetter:
    return DeadLetter(
        id=fields["id"],
        topic=fields["topic"],
        body=parse_body(fields),
        key=fields.get("key"),
        tag=fields.get("tag"),
        headers=fields.get("headers", {}),
        published_at=parse_time(fields["publishedAt"]),
        dead_at=parse_time(fields["deadAt"]),
        attempts=fields["attempts"],
        reason=fields.get("reason"),
    )
