"""The conformance driver of `rowmq.AsyncClient`."""

import asyncio
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import protocol
import rowmq
from commands import INSERT_EFFECT, Driver, business_key, login
from protocol import Json
from rowmq import outbox
from rowmq.inbox import AsyncInbox


@asynccontextmanager
async def connect(database: Json, *, with_asyncpg: bool = False) -> AsyncIterator[Any]:
    if database["dialect"] == "mysql":
        import aiomysql  # type: ignore[import-untyped]

        async with aiomysql.connect(
            db=database["name"], **login(database)
        ) as connection:
            yield connection
    elif with_asyncpg:
        import asyncpg  # type: ignore[import-untyped]

        connection = await asyncpg.connect(database=database["name"], **login(database))
        try:
            yield connection
        finally:
            await connection.close()
    else:
        from psycopg import AsyncConnection

        connection = await AsyncConnection.connect(
            dbname=database["name"], **login(database)
        )
        async with connection:
            yield connection


class AsyncioDriver(Driver):
    client_type = rowmq.AsyncClient
    client: rowmq.AsyncClient

    def calling(self, describe: Callable[[Any], Json]) -> Callable[[Any], Any]:
        async def function(argument: Any) -> Any:
            with protocol.call(describe(argument)) as (number, finish):
                try:
                    await asyncio.wrap_future(finish)
                except asyncio.CancelledError:
                    protocol.write({"cancelled": number})
                    raise
            return protocol.end_call(finish.result())

        return function

    def immediate(self, function: Callable[[Any], object]) -> Callable[[Any], Any]:
        async def handler(argument: Any) -> None:
            function(argument)

        return handler

    async def through_inbox(self, inbox: Json, handler: Callable[[Any], Any]) -> Any:
        # The outbox uses psycopg, so that the suite covers both drivers for PostgreSQL.
        open_connection = partial(connect, inbox["database"], with_asyncpg=True)

        async def handle(message: rowmq.Message, connection: Any) -> Any:
            if inbox["database"]["dialect"] == "postgres":
                await connection.execute(INSERT_EFFECT.format("$1"), message.id)
            else:
                async with connection.cursor() as cursor:
                    await cursor.execute(INSERT_EFFECT.format("%s"), [message.id])
            return await handler(message)

        records = AsyncInbox(inbox["name"], key=business_key(inbox))
        async with open_connection() as connection:
            await records.create_table(connection)
        return records.wrap(open_connection, handle)

    async def publish(self, topic: str, messages: list[Json]) -> list[Json]:
        calls = (
            self.client.publish(topic, protocol.body(it), **protocol.options(it))
            for it in messages
        )
        results = await asyncio.gather(*calls, return_exceptions=True)
        return [
            {"ok": it} if isinstance(it, str) else protocol.describe_error(it)
            for it in results
        ]

    async def outbox(self, command: Json) -> None:
        body, options = (
            protocol.body(command["message"]),
            protocol.options(command["message"]),
        )
        async with connect(command["database"]) as connection:
            await outbox.add_async(connection, command["topic"], body, **options)
            await (connection.commit() if command["commit"] else connection.rollback())

    async def dead_letters(
        self, group: str, reason: str | None
    ) -> list[rowmq.DeadLetter]:
        return [
            letter async for letter in self.client.dead_letters(group, reason=reason)
        ]

    async def measure(self, topic: str, body: Any, callers: int, until: float) -> int:
        async def caller() -> int:
            count = 0
            while time.monotonic() < until:
                await self.client.publish(topic, body)
                count += 1
            return count

        return sum(await asyncio.gather(*(caller() for _ in range(callers))))


async def main() -> None:
    driver, loop, consumed = (
        AsyncioDriver(),
        asyncio.get_running_loop(),
        asyncio.Event(),
    )

    async def answer(command: Json) -> None:
        await driver.answer(command)
        if command["do"] == "consume":
            consumed.set()

    def start(command: Json) -> None:
        asyncio.run_coroutine_threadsafe(answer(command), loop)

    threading.Thread(target=protocol.read_commands, args=[start], daemon=True).start()
    await consumed.wait()


if __name__ == "__main__":
    asyncio.run(main())
