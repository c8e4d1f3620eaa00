"""What the connector needs of a platform. An adapter makes the calls, and its preset reads the messages."""

import asyncio
import functools
import hmac
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, ParamSpec, TypeVar

from ..engine.events import Status
from ..models.errors import EbbtideError
from ..runtime.connector_settings import ConnectorSettings, Names
from .client import Client, PlatformError

CHATS_AT_ONCE = 4
MOST_MESSAGES = 2000
"""Of a longer chat only the latest are read."""

Phase = Literal["open", "snoozed", "closed"]
Listing = dict[str, float]
"""Chats' ids, and when each last changed."""

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Chat(NamedTuple):
    """As the platform has it now. It holds text, so it is never stored or logged."""

    id: str
    updated_at: float
    phase: Phase
    agent_id: str | None
    is_with_bot: bool
    moved_at: float
    """When it last changed hands or phase, or a later time. A change may take a moment to show here."""
    closed_at: float | None
    """When it was last closed, if the platform says."""
    queue: str | None
    customer_id: str | None
    record: Any
    """For the preset."""
    tells_moves: bool = False
    """Whether the preset's assignments are right. If not, they are worked out from the fields above."""


class Account(NamedTuple):
    name: str
    is_administrator: bool


class Member(NamedTuple):
    status: Status
    capacity: int | None = None
    queues: list[str] | None = None


def checked(
    method: Callable[_Arguments, Awaitable[_Result]],
) -> Callable[_Arguments, Awaitable[_Result]]:
    """For an adapter's method, which takes the shape of an answer on trust."""

    @functools.wraps(method)
    async def checking(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        try:
            return await method(*arguments, **keywords)
        except EbbtideError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError):
            raise PlatformError("the answer is not this platform's; check `platform` and `url`") from None

    return checking


async def at_once(work: Callable[[str], Awaitable[None]], names: Iterable[str]) -> None:
    """A few chats at a time. After a failure it lets the others end what they are doing, and raises it."""
    left, failures = iter(names), list[Exception]()

    async def take_turns() -> None:
        try:
            while not failures and (name := next(left, None)) is not None:
                await work(name)
        except Exception as error:
            failures.append(error)

    await asyncio.gather(*(take_turns() for _ in range(CHATS_AT_ONCE)))
    if failures:
        raise failures[0]


def names_by_id(records: Iterable[Any], key: str = "id") -> dict[str, str]:
    return {str(it[key]): str(it["name"]) for it in records if it.get("name")}


def is_signed(signature: str | None, secret: str, algorithm: str, content: bytes) -> bool:
    """`signature` is like sha256=HEX."""
    wanted = f"{algorithm}={hmac.new(secret.encode(), content, algorithm).hexdigest()}"
    return hmac.compare_digest((signature or "").encode(errors="replace"), wanted.encode())


class Platform(ABC):
    """Each method that calls the platform raises `PlatformError` if that fails."""

    name: ClassVar[str]
    api_suffix: ClassVar[str] = ""
    """What the API's address often has after the site's."""
    has_accounts: ClassVar[bool] = True
    auto_close_advice: ClassVar[str]

    def __init__(self, settings: ConnectorSettings, url: str, token: str) -> None:
        self.url = url.rstrip("/")
        self.client = Client(url, self.headers_for(token))
        secret = settings.webhook_secret
        self.webhook_secrets = [secret.get_secret_value()] if secret and secret.get_secret_value() else []

    @staticmethod
    @abstractmethod
    def headers_for(token: str) -> dict[str, str]: ...

    @abstractmethod
    def accounts(self) -> Awaitable[dict[str, Account]]:
        """Those that the token opens, by id."""

    @abstractmethod
    def open_chats(self) -> Awaitable[Listing]:
        """All that are not closed."""

    @abstractmethod
    def changed_since(self, since: float) -> Awaitable[Listing]:
        """In any phase. The time is by the platform's clock."""

    @abstractmethod
    def read(self, chat_id: str, since: float) -> Awaitable[Chat]:
        """Messages from before `since` may be left out. They are read last, since they change most."""

    @abstractmethod
    def members(self) -> Awaitable[dict[str, Member]]: ...

    @abstractmethod
    def names(self) -> Awaitable[Names]:
        """For the dashboard. They are never stored."""

    @abstractmethod
    def queue_members(self) -> Awaitable[dict[str, list[str] | None]]:
        """For each queue, who may be given its chats. None is everybody."""

    @abstractmethod
    def assign(self, chat_id: str, agent_id: str) -> Awaitable[None]:
        """In place of any other agent."""

    @abstractmethod
    def close(self, chat_id: str) -> Awaitable[None]: ...

    @abstractmethod
    def reopen(self, chat_id: str, agent_id: str | None) -> Awaitable[None]:
        """It stays with that agent."""

    @abstractmethod
    def post(self, chat_id: str, text: str, *, is_private: bool) -> Awaitable[None]: ...

    @abstractmethod
    def subscribe(self, url: str | None, kept: dict[str, str]) -> Awaitable[dict[str, str]]:
        """To that address alone, or to none. `kept` is what the last call returned, and holds no secret."""

    @abstractmethod
    def check_webhook(self, headers: Mapping[str, str], body: bytes) -> None:
        """Raises `BadWebhook`."""

    @abstractmethod
    def chat_in(self, webhook: Any) -> object:
        """The id of the chat that a webhook is about, or None."""
