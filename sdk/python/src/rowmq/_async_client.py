"""The client for programs that use asyncio."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Coroutine,
    Iterable,
    Sequence,
)
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from . import _admin, _checks, _steps, _transactions
from ._admin import DeadLetter
from ._api import Api
from ._base_client import (
    BaseClient,
    BatchHandler,
    Handler,
    new_entry,
    publishing_batch,
    push_unawaited,
)
from ._calls import awaited, check_function, is_async
from ._checks import Duration
from ._consumer.lifecycle import consumer_service
from ._consumer.options import ConsumerOptions, batch_policy, consumer_settings
from ._messages import MessageOptions, Outgoing
from ._service import Service
from ._shutdown import Shutdown
from ._tracing import SendSpan
from ._transactions import CheckBack, Decision, Transaction

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

P = ParamSpec("P")
T = TypeVar("T")


def _method(
    operation: Callable[Concatenate[Api, P], Awaitable[T]],
) -> Callable[Concatenate[AsyncClient, P], Coroutine[Any, Any, T]]:
    @functools.wraps(operation)
    async def method(self: AsyncClient, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._call(lambda api: operation(api, *args, **kwargs))

    return method


class AsyncClient(BaseClient):
    """`Client` for asyncio. It belongs to no event loop, so any loop may use it."""

    async def publish(self, topic: str, body: Any, **options: Unpack[MessageOptions]) -> str:
        """Publishes text, bytes or a JSON value, and returns its id once it is committed.

        Concurrent calls for one topic share requests, and are stored in the order in which they
        began to run. Cancelling the call withdraws the message, unless it is already being sent.
        """
        topic, engine = _checks.name("topic", topic), self._engine.get()
        reply: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        span = SendSpan(topic)
        with span:
            entry = new_entry(topic, body, options, span, reply, is_awaited=True)
            engine.publisher.push(entry)
            try:
                return span.published(await reply)
            except asyncio.CancelledError:
                engine.publisher.withdraw(entry)
                raise

    async def enqueue(
        self, topic: str, body: Any, **options: Unpack[MessageOptions]
    ) -> asyncio.Future[str]:
        """Like `publish`, but returns a future of the id, and waits only if the queue is full."""
        engine = self._engine.get()
        reply: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        entry, has_room = push_unawaited(engine, topic, body, options, reply)
        if not has_room:
            try:
                await asyncio.wait([reply])
            except asyncio.CancelledError:
                engine.publisher.withdraw(entry)
                raise
        return reply

    async def publish_batch(
        self, topic: str, messages: Iterable[Any], *, idempotency_key: str | None = None
    ) -> list[str]:
        """Stores up to 10,000 messages, all or none. Each is a body, or an `Outgoing`.

        For an hour, a call with the same `idempotency_key` stores nothing and gets the same ids.
        """
        with publishing_batch(topic, messages, idempotency_key) as request:
            return [] if request is None else await self._call(request)

    async def flush(self) -> None:
        """Waits until each message that has been queued so far is stored or has failed."""
        if engine := self._engine.current:
            await self._call(lambda _: engine.publisher.flush())

    async def consume(
        self, group: str, handler: Handler, **options: Unpack[ConsumerOptions]
    ) -> None:
        """Calls `handler` for the group's messages. Returns once drained after SIGTERM.

        Returning acknowledges the message, and publishes any `Outgoing` that is returned in the
        same commit. An exception fails the message, and its text is the reason.

        An `async` handler runs on the current loop, and a plain function in a thread. Cancelling
        this call drains the consumer too, and cancelling it again ends it at once.
        """
        settings = consumer_settings(group, None, **options)
        await self._serve([consumer_service(settings, handler, asyncio.get_running_loop())])

    async def consume_batches(
        self,
        group: str,
        handler: BatchHandler,
        *,
        size: int,
        within: Duration,
        **options: Unpack[ConsumerOptions],
    ) -> None:
        """Like `consume`, but a call gets `size` messages, or those that came `within` this time.

        To fail only some of them, raise `BatchFailure`.
        """
        settings = consumer_settings(group, batch_policy(size, within), **options)
        await self._serve([consumer_service(settings, handler, asyncio.get_running_loop())])

    async def run(self) -> None:
        """Runs all handlers that were declared by decorators. If one consumer fails, all drain."""
        await self._serve(self._declared_services(asyncio.get_running_loop()))

    async def transact(
        self,
        producer: str,
        messages: Iterable[Outgoing],
        work: Callable[[str], Awaitable[Decision] | Decision],
        *,
        check_after: Duration | None = None,
        check_interval: Duration | None = None,
        max_checks: int | None = None,
    ) -> Transaction:
        """Prepares the messages, calls `work` with the transaction's id, and sends its decision.

        If `work` raises, nothing is rolled back, and the producer's checker decides.
        """
        check_function("work", work, may_be_async=True)
        body = _transactions.encode_prepare(
            producer, messages, check_after, check_interval, max_checks
        )
        prepared = await self._call(lambda api: _transactions.prepare(api, body))
        result = work(prepared.id) if is_async(work) else await asyncio.to_thread(work, prepared.id)
        decision = _transactions.as_decision(await awaited(result))
        return await self._call(lambda api: _transactions.decide(api, prepared, decision))

    async def run_checker(
        self,
        producer: str,
        checker: Callable[[CheckBack], Awaitable[Decision] | Decision],
        *,
        timeout: Duration = 10,
        shutdown: Shutdown | None = None,
    ) -> None:
        """Answers the producer's check-backs, until the `shutdown`, a cancellation or `close`."""
        loop = asyncio.get_running_loop()
        service = _transactions.checker_service(producer, checker, timeout, shutdown, loop)
        await self._serve([service])

    receive = _method(_steps.receive)
    ack = _method(_steps.ack)
    nack = _method(_steps.nack)
    release = _method(_steps.release)
    extend = _method(_steps.extend)

    async def ack_and_publish(
        self, group: str, receipts: Collection[str], messages: Iterable[Outgoing]
    ) -> list[str]:
        """Acknowledges and publishes in one commit. Returns the ids of the new messages."""
        group, body = _checks.name("group", group), _steps.encode_ack(receipts, messages)
        return await self._call(lambda api: api.ack_and_publish(group, body))

    put_topic = _method(_admin.put_topic)
    get_topic = _method(_admin.get_topic)
    delete_topic = _method(_admin.delete_topic)
    topics = _method(_admin.topics)
    put_group = _method(_admin.put_group)
    get_group = _method(_admin.get_group)
    delete_group = _method(_admin.delete_group)
    pause_group = _method(_admin.pause_group)
    resume_group = _method(_admin.resume_group)
    groups = _method(_admin.groups)
    stats = _method(_admin.stats)
    replay = _method(_admin.replay)
    replay_all = _method(_admin.replay_all)
    repair = _method(_admin.repair)
    seek = _method(_admin.seek)
    cancel = _method(_admin.cancel)

    _dead_letter_page = _method(_admin.dead_letter_page)

    async def dead_letters(
        self, group: str, *, reason: str | None = None
    ) -> AsyncIterator[DeadLetter]:
        """Iterates over the group's dead letters, or those with exactly this reason, by page."""
        cursor = None
        while True:
            page, cursor = await self._dead_letter_page(group, reason, cursor)
            for letter in page:
                yield letter
            if cursor is None:
                return

    async def close(self) -> None:
        """Drains the client's consumers, sends what is queued, and ends the client's thread.

        In one of the client's own handlers, this only begins all that, and returns at once.
        """
        if engine := self._engine.begin_close():
            await asyncio.wrap_future(engine.closed)
            engine.join()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def _call(self, work: Callable[[Api], Awaitable[T]]) -> T:
        return await asyncio.wrap_future(self._engine.get().submit(work))

    async def _serve(self, services: Sequence[Service]) -> None:
        with self._serving(self._engine.get(), services) as serving:
            ended = asyncio.wrap_future(serving.ended)
            try:
                # Unlike a plain `await`, this leaves the future running if the task is cancelled.
                await asyncio.wait([ended])
            except asyncio.CancelledError:
                serving.shutdown.request()
                await ended
                raise
            await ended
