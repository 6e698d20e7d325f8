"""The conformance driver of `rowmq.Client`."""

import concurrent.futures
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import protocol
import rowmq
from commands import INSERT_EFFECT, Driver, business_key, login
from protocol import Json
from rowmq import outbox
from rowmq.inbox import Inbox

_CANCELLATION_POLL = 0.02


def connect(database: Json) -> Any:
    if database["dialect"] == "postgres":
        import psycopg

        return psycopg.connect(dbname=database["name"], **login(database))
    import pymysql

    return pymysql.connect(database=database["name"], **login(database))


class ThreadsDriver(Driver):
    client_type = rowmq.Client
    client: rowmq.Client

    def calling(self, describe: Callable[[Any], Json]) -> Callable[[Any], Any]:
        def function(argument: Any) -> Any:
            with protocol.call(describe(argument)) as (number, finish):
                while not concurrent.futures.wait([finish], _CANCELLATION_POLL).done:
                    if rowmq.cancellation().is_set():
                        protocol.write({"cancelled": number})
                        raise InterruptedError
            return protocol.end_call(finish.result())

        return function

    def immediate(self, function: Callable[[Any], object]) -> Callable[[Any], Any]:
        return function

    async def through_inbox(self, inbox: Json, handler: Callable[[Any], Any]) -> Any:
        def handle(message: rowmq.Message, connection: Any) -> Any:
            with connection.cursor() as cursor:
                cursor.execute(INSERT_EFFECT.format("%s"), [message.id])
            return handler(message)

        records = Inbox(inbox["name"], key=business_key(inbox))
        with connect(inbox["database"]) as connection:
            records.create_table(connection)
        return records.wrap(partial(connect, inbox["database"]), handle)

    async def publish(self, topic: str, messages: list[Json]) -> list[Json]:
        def start(message: Json) -> Callable[[], str] | rowmq.Error:
            body, options = protocol.body(message), protocol.options(message)
            if len(messages) == 1:
                return partial(self.client.publish, topic, body, **options)
            try:
                return self.client.enqueue(topic, body, **options).result
            except rowmq.Error as error:
                return error

        def finish(started: Callable[[], str] | rowmq.Error) -> Json:
            try:
                if isinstance(started, rowmq.Error):
                    raise started
                return {"ok": started()}
            except rowmq.Error as error:
                return protocol.describe_error(error)

        return [finish(started) for started in [start(message) for message in messages]]

    async def outbox(self, command: Json) -> None:
        body, options = (
            protocol.body(command["message"]),
            protocol.options(command["message"]),
        )
        with connect(command["database"]) as connection:
            outbox.add(connection, command["topic"], body, **options)
            connection.commit() if command["commit"] else connection.rollback()

    async def dead_letters(
        self, group: str, reason: str | None
    ) -> list[rowmq.DeadLetter]:
        return list(self.client.dead_letters(group, reason=reason))

    async def measure(self, topic: str, body: Any, callers: int, until: float) -> int:
        # Threads that already publish would slow down the start of the others.
        ready = threading.Barrier(callers)

        def caller(_: int) -> int:
            count = 0
            ready.wait()
            while time.monotonic() < until:
                self.client.publish(topic, body)
                count += 1
            return count

        with concurrent.futures.ThreadPoolExecutor(callers) as pool:
            return sum(pool.map(caller, range(callers)))


def main() -> None:
    driver = ThreadsDriver()
    # Only the main thread can catch signals, so it consumes.
    for_main_thread: queue.SimpleQueue[Json] = queue.SimpleQueue()

    def answer(command: Json) -> None:
        with suppress(StopIteration):
            driver.answer(command).send(None)

    def start(command: Json) -> None:
        if command["do"] == "consume":
            for_main_thread.put(command)
        else:
            threading.Thread(target=answer, args=[command], daemon=True).start()

    threading.Thread(target=protocol.read_commands, args=[start], daemon=True).start()
    answer(for_main_thread.get())
    # Handlers that have just been cancelled still have to report that.
    while protocol.open_calls:
        time.sleep(_CANCELLATION_POLL)


if __name__ == "__main__":
    main()
