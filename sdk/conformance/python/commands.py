"""The commands that read alike for both clients.

They are coroutines. With `rowmq.Client` they never suspend, so a plain thread can run them.
"""

import http.client
import inspect
import itertools
import json
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import closing
from typing import Any
from urllib.parse import urlsplit

import protocol
import rowmq
import spans
from protocol import Json, arguments

INSERT_EFFECT = "INSERT INTO effects (message_id) VALUES ({})"


async def result(value: Any) -> Any:
    return await value if inspect.isawaitable(value) else value


class Driver(ABC):
    client_type: type[rowmq.Client | rowmq.AsyncClient]
    client: Any

    @abstractmethod
    def calling(self, describe: Callable[[Any], Json]) -> Callable[[Any], Any]:
        """Returns a function that reports each call, and ends as the suite says."""

    @abstractmethod
    def immediate(self, function: Callable[[Any], object]) -> Callable[[Any], Any]:
        """Returns a handler of the client's usual kind."""

    @abstractmethod
    async def through_inbox(
        self, inbox: Json, handler: Callable[[Any], Any]
    ) -> Any: ...

    @abstractmethod
    async def publish(self, topic: str, messages: list[Json]) -> list[Json]: ...

    @abstractmethod
    async def outbox(self, command: Json) -> None: ...

    @abstractmethod
    async def dead_letters(
        self, group: str, reason: str | None
    ) -> list[rowmq.DeadLetter]: ...

    @abstractmethod
    async def measure(
        self, topic: str, body: Any, callers: int, until: float
    ) -> int: ...

    async def answer(self, command: Json) -> None:
        try:
            if "traceparent" in command:
                spans.make_current(command["traceparent"])
            reply = {"ok": await self._execute(command)}
        except Exception as error:  # noqa: BLE001 - the suite judges it
            reply = protocol.describe_error(error)
        protocol.write({"id": command["id"], **reply})

    async def _execute(self, command: Json) -> Any:
        match command["do"]:
            case "connect":
                return self._connect(command)
            case "urls":
                return self.client.urls
            case "publish":
                return await self.publish(command["topic"], command["messages"])
            case "publishBatch":
                topic, key = command["topic"], arguments(command, "idempotencyKey")
                messages = [protocol.outgoing(it, topic) for it in command["messages"]]
                return await result(self.client.publish_batch(topic, messages, **key))
            case "transact":
                return await self._transact(command)
            case "check":
                checker = self.calling(lambda check: {"transaction": check.id})
                return await result(
                    self.client.run_checker(command["producer"], checker)
                )
            case "consume":
                return await self._consume(command)
            case "outbox":
                return await self.outbox(command)
            case "measure":
                until = time.monotonic() + command["durationMs"] / 1000
                return await self.measure(
                    command["topic"], command["body"], command["callers"], until
                )
            case "measurePlain":
                return _measure_plain(command)
        return await self._administer(command)

    def _connect(self, command: Json) -> None:
        if command.get("tracing"):
            spans.set_up(protocol.write)
        names = (
            "url",
            "token",
            "ca",
            "name",
            "timeoutMs",
            "retryForMs",
            "discoverEveryMs",
        )
        settings = arguments(command, *names)
        if settings.get("discover_every") == 0:
            settings["discover_every"] = None
        self.client = self.client_type(**settings)

    async def _transact(self, command: Json) -> Json:
        messages = map(protocol.outgoing, command["messages"])
        work = self.calling(lambda transaction: {"transaction": transaction})
        settings = arguments(command, "checkAfterMs", "checkIntervalMs")
        ended = await result(
            self.client.transact(command["producer"], messages, work, **settings)
        )
        return {"id": ended.id, "ids": ended.message_ids, "status": ended.status}

    async def _consume(self, command: Json) -> int | None:
        counter = itertools.count()

        def messages(given: Any) -> list[rowmq.Message]:
            return given if isinstance(given, list) else [given]

        def describe(given: Any) -> Json:
            return {
                "messages": [protocol.describe_message(it) for it in messages(given)]
            }

        def report(given: Any) -> None:
            with protocol.call(describe(given)):
                pass

        handler = {
            "call": self.calling(describe),
            "report": self.immediate(report),
            "count": self.immediate(
                lambda given: [next(counter) for _ in messages(given)]
            ),
        }[command.get("handler", "call")]
        if "inbox" in command:
            handler = await self.through_inbox(command["inbox"], handler)
        names = ("concurrency", "batch", "topics", "name", "labels")
        settings = arguments(
            command, *names, "ttlMs", "leaseMs", "graceMs", "untilIdleMs"
        )
        settings["on_registered"] = lambda: protocol.write({"registered": True})
        consume = self.client.consume
        if "batchSize" in command:
            consume = self.client.consume_batches
            settings |= {
                "size": command["batchSize"],
                "within": command["batchWithinMs"] / 1000,
            }
        await result(consume(command["group"], handler, **settings))
        return next(counter) if command.get("handler") == "count" else None

    async def _administer(self, command: Json) -> Any:
        client, name, group = self.client, command.get("name"), command.get("group", "")
        match command["do"]:
            case "putTopic":
                stored = await result(
                    client.put_topic(name, arguments(command, "partitions"))
                )
                return stored["partitions"]
            case "putGroup":
                spec = {
                    "subscriptions": [{"topic": command["topic"]}],
                    **arguments(command, "mode"),
                }
                if "leaseMs" in command:
                    spec["lease"] = f"{command['leaseMs']}ms"
                await result(client.put_group(name, spec))
            case "pauseGroup":
                await result(client.pause_group(name))
            case "resumeGroup":
                await result(client.resume_group(name))
            case "changeGroup":
                spec = await result(client.get_group(name))
                await result(client.put_group(name, {**spec, "paused": True}))
            case "topics":
                return list(await result(client.topics()))
            case "groups":
                return list(await result(client.groups()))
            case "deleteTopic":
                await result(client.delete_topic(name, **arguments(command, "force")))
            case "deleteGroup":
                await result(client.delete_group(name, **arguments(command, "force")))
            case "stats":
                stats = await result(client.stats(group))
                counts = {
                    it: getattr(stats, it)
                    for it in ("ready", "retrying", "dead", "backlog")
                }
                return {**counts, "inFlight": stats.in_flight}
            case "deadLetters":
                return [
                    {"id": it.id, "reason": it.reason}
                    for it in await self.dead_letters(group, command.get("byReason"))
                ]
            case "repair":
                repairs = map(protocol.repair, command["repairs"])
                return vars(await result(client.repair(group, repairs)))
            case "replay" if "byReason" in command:
                return await result(
                    client.replay_all(group, reason=command["byReason"])
                )
            case "replay":
                return await result(client.replay(group, command["ids"]))
            case "seek":
                return (await result(client.seek(group, command["to"]))).backlog_after
            case "cancel":
                return await result(client.cancel(command["message"]))
            case unknown:
                raise ValueError(f"unknown command {unknown}")
        return None


def business_key(inbox: Json) -> Callable[[rowmq.Message], str | None] | None:
    return (lambda message: message.key) if inbox.get("byKey") else None


def login(database: Json) -> Json:
    """Returns what all the database drivers take, except the database's name."""
    return {"password": "", **arguments(database, "host", "port", "user", "password")}


def _measure_plain(command: Json) -> int:
    """Uses http.client, which has less overhead than requests, httpx or aiohttp."""
    path, count = f"/v1/topics/{command['topic']}/messages", 0
    until = time.monotonic() + command["durationMs"] / 1000
    with closing(
        http.client.HTTPConnection(urlsplit(command["url"]).netloc)
    ) as connection:
        while time.monotonic() < until:
            connection.request(
                "POST", path, json.dumps({"body": command["body"]}).encode()
            )
            count += len(json.load(connection.getresponse())["ids"])
    return count
