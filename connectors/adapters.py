"""From the settings to an adapter."""

from ..models.errors import EbbtideError
from ..runtime.connector_settings import ConnectorSettings, PlatformName
from .chatwoot import Chatwoot
from .intercom import Intercom
from .platform import Platform
from .tiledesk import Tiledesk

ADAPTERS: dict[PlatformName, type[Platform]] = {
    "tiledesk": Tiledesk,
    "chatwoot": Chatwoot,
    "intercom": Intercom,
}


def platform_of(settings: ConnectorSettings, *, needs_account: bool = True) -> Platform:
    if settings.platform is None or settings.url is None:
        raise EbbtideError("[connector] needs a `platform` and a `url`; `ebbtide init` writes them")
    adapter = ADAPTERS[settings.platform]
    if needs_account and adapter.has_accounts and settings.account is None:
        raise EbbtideError(f"[connector] needs the `account` on {adapter.name}; `ebbtide init` finds it")
    return adapter(settings, settings.url, _token_in(settings))


def _token_in(settings: ConnectorSettings) -> str:
    token = settings.token.get_secret_value().strip() if settings.token else ""
    if not token and settings.token_file:
        token = settings.token_file.read_text(encoding="utf-8-sig", errors="replace").strip()
    if not token:
        raise EbbtideError("the platform's token is missing: set EBBTIDE_CONNECTOR__TOKEN, or `token_file`")
    if not (token.isascii() and token.isprintable()):
        raise EbbtideError(
            "the platform's token must be one line of printable ASCII, as it travels in a header"
        )
    return token
