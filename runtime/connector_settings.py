"""The `[connector]` settings. Workers read them too, since their progress waits for the connector."""

from pathlib import Path
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from pydantic import AfterValidator, ConfigDict, Field, SecretStr

from ..engine.section import Seconds, Section

PlatformName = Literal["tiledesk", "chatwoot", "intercom"]
ActionName = Literal["remind", "warn", "close", "assign"]

CHAT_ID = "{id}"


class Names(NamedTuple):
    """How a platform shows things to people. The keys are ids."""

    agents: dict[str, str]
    queues: dict[str, str]
    chat_url: str | None = None


def _chat_address(url: str) -> str:
    if not url.startswith(("http://", "https://")) or CHAT_ID not in url:
        raise ValueError(f"must be an address like https://chat.example.com/chats/{CHAT_ID}")
    return url


def _web_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0 or " " in url:
        raise ValueError("must be an address like https://chat.example.com")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError("must have no user name, password, ? or # in it")
    return url


_Address = Annotated[str, AfterValidator(_web_address)]
_Text = Annotated[str, Field(max_length=2000, pattern=r"\S")]


class ConnectorSettings(Section):
    """Without a `platform` there is no connector, so a token in the environment troubles no other command."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    platform: PlatformName | None = None
    url: _Address | None = None
    account: str | None = Field(None, min_length=1)
    token: SecretStr | None = None
    token_file: Path | None = None
    webhook_url: _Address | None = None
    webhook_secret: SecretStr | None = None
    chat_url: Annotated[str, AfterValidator(_chat_address)] | None = None
    """Where people open a chat, for the dashboard's links. It needs no `platform`."""
    sync_seconds: float = Field(30.0, ge=0.1, le=3600)
    actions: frozenset[ActionName] = frozenset()
    max_closes_per_minute: int = Field(30, ge=1)
    reassign_after_seconds: Seconds | None = None
    """A customer who has waited this long for an agent who is away, or never wrote, is given another."""
    bots_answer: bool = False
    """Whether a bot's messages settle a reply, while the chat is with the bot."""
    remind_text: _Text = "This conversation is waiting for our reply."
    """Some platforms let a customer read notes."""
    warn_text: _Text = "Are you still there? If there is nothing more, we will close this chat shortly."

    @property
    def is_given(self) -> bool:
        return bool(self.platform or self.url or self.actions)

    @property
    def account_name(self) -> str:
        """Stored with what was read from it, so that another account's chats are not mixed in."""
        return f"{self.platform} {self.account or ''}".strip()

    @property
    def delay_seconds(self) -> float:
        """By how much reading the platform in rounds holds progress back when all is well."""
        return self.sync_seconds if self.platform else 0.0
