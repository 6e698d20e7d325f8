"""The client for programs that use threads."""

from __future__ import annotations

import concurrent.futures
import functools
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Sequence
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
from ._calls import check_function
from ._checks import Duration
from ._consumer.lifecycle import consumer_service
from ._consumer.options import ConsumerOptions, batch_policy, consumer_settings
from ._messages import MessageOptions, Outgoing
from ._replies import Waiter
from ._service import Service
from ._shutdown import Shutdown
from ._tracing import SendSpan
from ._transactions import CheckBack, Decision, Transaction

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack

P = ParamSpec("P")
T = TypeVar("T")

# Python runs a signal's handler only when the main thread wakes, and not every signal wakes it.
_SIGNAL_CHECK_INTERVAL = 0.2


def _method(
    operation: Callable[Concatenate[Api, P], Awaitable[T]],
) -> Callable[Concatenate[Client, P], T]:
    @functools.wraps(operation)
    def method(self: Client, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._call(lambda api: operation(api, *args, **kwargs))

    return method


class Client(BaseClient):
    """A client of the brokers of one database. Make one, and share it among all threads."""

    def publish(self, topic: str, body: Any, **options: Unpack[MessageOptions]) -> str:
        """Publishes text, bytes or a JSON value, and returns its id once it is committed.

        Concurrent calls for one topic share requests, and are stored in the order of the calls.
        """
        topic, engine = _checks.name("topic", topic), self._engine.get()
        engine.check_may_block()
        reply, span = Waiter(), SendSpan(topic)
        with span:
            entry = new_entry(topic, body, options, span, reply, is_awaited=True)
            try:
                engine.publisher.push(entry)
                return span.published(reply.wait())
            except BaseException:
                engine.publisher.withdraw(entry)
                raise

    def enqueue(
        self, topic: str, body: Any, **options: Unpack[MessageOptions]
    ) -> concurrent.futures.Future[str]:
        """Like `publish`, but returns a future of the id, and waits only if the queue is full.

        The future's callbacks run on the client's thread, so they must not block.
        """
        engine = self._engine.get()
        reply: concurrent.futures.Future[str] = concurrent.futures.Future()
        entry, has_room = push_unawaited(engine, topic, body, options, reply)
        if not has_room:
            try:
                engine.check_may_block()
                reply.exception()
            except BaseException:
                engine.publisher.withdraw(entry)
                raise
        return reply

    def publish_batch(
        self, topic: str, messages: Iterable[Any], *, idempotency_key: str | None = None
    ) -> list[str]:
        """Stores up to 10,000 messages, all or none. Each is a body, or an `Outgoing`.

        For an hour, a call with the same `idempotency_key` stores nothing and gets the same ids.
        """
        with publishing_batch(topic, messages, idempotency_key) as request:
            return [] if request is None else self._call(request)

    def flush(self) -> None:
        """Waits until each message that has been queued so far is stored or has failed."""
        if engine := self._engine.current:
            self._call(lambda _: engine.publisher.flush())

    def consume(self, group: str, handler: Handler, **options: Unpack[ConsumerOptions]) -> None:
        """Calls `handler` in threads for the group's messages. Returns once drained after SIGTERM.

        Returning acknowledges the message, and publishes any `Outgoing` that is returned in the
        same commit. An exception fails the message, and its text is the reason.
        """
        self._serve([consumer_service(consumer_settings(group, None, **options), handler, None)])

    def consume_batches(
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
        self._serve([consumer_service(settings, handler, None)])

    def run(self) -> None:
        """Runs all handlers that were declared by decorators. If one consumer fails, all drain."""
        self._serve(self._declared_services(None))

    def transact(
        self,
        producer: str,
        messages: Iterable[Outgoing],
        work: Callable[[str], Decision],
        *,
        check_after: Duration | None = None,
        check_interval: Duration | None = None,
        max_checks: int | None = None,
    ) -> Transaction:
        """Prepares the messages, calls `work` with the transaction's id, and sends its decision.

        If `work` raises, nothing is rolled back, and the producer's checker decides.
        """
        check_function("work", work, may_be_async=False)
        body = _transactions.encode_prepare(
            producer, messages, check_after, check_interval, max_checks
        )
        prepared = self._call(lambda api: _transactions.prepare(api, body))
        decision = _transactions.as_decision(work(prepared.id))
        return self._call(lambda api: _transactions.decide(api, prepared, decision))

    def run_checker(
        self,
        producer: str,
        checker: Callable[[CheckBack], Decision],
        *,
        timeout: Duration = 10,
        shutdown: Shutdown | None = None,
    ) -> None:
        """Answers the producer's check-backs, until the `shutdown` or until the client closes."""
        self._serve([_transactions.checker_service(producer, checker, timeout, shutdown, None)])

    receive = _method(_steps.receive)
    ack = _method(_steps.ack)
    nack = _method(_steps.nack)
    release = _method(_steps.release)
    extend = _method(_steps.extend)

    def ack_and_publish(
        self, group: str, receipts: Collection[str], messages: Iterable[Outgoing]
    ) -> list[str]:
        """Acknowledges and publishes in one commit. Returns the ids of the new messages."""
        group, body = _checks.name("group", group), _steps.encode_ack(receipts, messages)
        return self._call(lambda api: api.ack_and_publish(group, body))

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

    def dead_letters(self, group: str, *, reason: str | None = None) -> Iterator[DeadLetter]:
        """Iterates over the group's dead letters, or those with exactly this reason, by page."""
        cursor = None
        while True:
            page, cursor = self._dead_letter_page(group, reason, cursor)
            yield from page
            if cursor is None:
                return

    def close(self) -> None:
        """Drains the client's consumers, sends what is queued, and ends the client's thread.

        In one of the client's own handlers, this only begins all that, and returns at once.
        """
        if engine := self._engine.begin_close():
            engine.check_may_block()
            engine.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _call(self, work: Callable[[Api], Awaitable[T]]) -> T:
        engine = self._engine.get()
        engine.check_may_block()
        future = engine.submit(work)
        try:
            return future.result()
        finally:
            future.cancel()

    def _serve(self, services: Sequence[Service]) -> None:
        engine = self._engine.get()
        engine.check_may_block()
        with self._serving(engine, services) as serving:
            try:
                _wait(serving.ended)
            except BaseException as error:
                is_second_interrupt = (
                    isinstance(error, KeyboardInterrupt) and serving.signalled.requested
                )
                if not is_second_interrupt:
                    serving.shutdown.request()
                    _wait(serving.ended)
                raise
            serving.ended.result()


def _wait(future: concurrent.futures.Future[None]) -> None:
    while not future.done():
        concurrent.futures.wait([future], _SIGNAL_CHECK_INTERVAL)
