"""The client of RowMQ, a message broker whose only state is an SQL database.

`Client` and `AsyncClient` publish and consume. The modules `rowmq.outbox` and `rowmq.inbox` tie
messages to your own database transactions, and `rowmq.testing` starts a broker for tests.
"""

from ._admin import DeadLetter, RepairResult, SeekResult, Stats
from ._async_client import AsyncClient
from ._calls import cancellation
from ._client import Client
from ._consumer.options import ConsumerOptions
from ._errors import (
    Error,
    InvalidError,
    OutcomeUnknownError,
    RefusedError,
    UnexpectedError,
    UnreachableError,
)
from ._failures import BatchFailure, Dead, Release, Retry
from ._messages import Message, MessageOptions, Outgoing, Repair
from ._shutdown import Shutdown
from ._transactions import CheckBack, Decision, Transaction

__all__ = [
    "AsyncClient",
    "BatchFailure",
    "CheckBack",
    "Client",
    "ConsumerOptions",
    "Dead",
    "DeadLetter",
    "Decision",
    "Error",
    "InvalidError",
    "Message",
    "MessageOptions",
    "OutcomeUnknownError",
    "Outgoing",
    "RefusedError",
    "Release",
    "Repair",
    "RepairResult",
    "Retry",
    "SeekResult",
    "Shutdown",
    "Stats",
    "Transaction",
    "UnexpectedError",
    "UnreachableError",
    "cancellation",
]
