"""`ebbtide init`: from a platform's URL and token to a report, and settings in shadow mode."""

import argparse
import getpass
import os
import sys
from contextlib import aclosing
from pathlib import Path
from typing import Any

import tomli_w

from ...api.reporting import report
from ...connectors.adapters import ADAPTERS, platform_of
from ...connectors.client import PlatformError, Refused
from ...connectors.platform import Account, Platform
from ...models.errors import EbbtideError
from ...offline.archive.manifest import read_archive
from ...offline.display.durations import duration
from ...offline.display.words import wrapped
from ...offline.report.deployment import file_names
from ...runtime.connector_settings import ConnectorSettings
from ...streams.settings import Settings, load_settings
from ..importing import add_since, import_history
from ..loop import run_async
from ..options import DEFAULT_CONFIG, add_present_timeout

_HISTORY, _PAGE, _TOKEN_FILE = Path("history"), Path("report.html"), Path("ebbtide.token")
_TIMEOUT_SECONDS = 3600.0
_REPLY_WITHIN_SECONDS = [300.0, 1800.0]
_HEADER = (
    "# Ebbtide only watches while `shadow` is true. Set it to false, and it takes the `actions` below.\n"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("platform", choices=list(ADAPTERS), metavar="PLATFORM", help=", ".join(ADAPTERS))
    add("--url", required=True, help="of the platform's API, like https://api.intercom.io")
    add("--account", metavar="ID", help="the project or account, if the token opens several")
    token = "the platform's token; or set EBBTIDE_CONNECTOR__TOKEN, or type it when asked"
    add("--token-file", type=Path, metavar="FILE", help=token)
    add_since(parser)
    add_present_timeout(parser)


def run(args: argparse.Namespace) -> None:
    if DEFAULT_CONFIG.exists():
        raise EbbtideError(f"{DEFAULT_CONFIG} is here already; move it away, or start in another folder")
    given = {name: getattr(args, name) for name in ("platform", "url", "account", "token_file")}
    settings, typed = load_settings(connector=given), None
    if not (settings.connector.token or settings.connector.token_file) and sys.stdin.isatty():
        settings = load_settings(connector=given | {"token": (typed := getpass.getpass("The token: "))})
    connector = run_async(_checked(adapter := ADAPTERS[args.platform], settings.connector))
    settings = settings.model_copy(update={"connector": connector})
    print(f"The token opens {adapter.name} at {connector.url}.", flush=True)

    import_history(settings, args.since, _HISTORY)
    content = _rule_from_history(settings, args.present_timeout, adapter.name)
    if typed:
        with open(_TOKEN_FILE, "w", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(typed)
    own = connector.model_dump(
        include={"platform", "url", "account", "token_file"}, exclude_none=True, mode="json"
    )
    own |= {"token_file": str(_TOKEN_FILE)} if typed else {}
    content["connector"] = own | {"actions": ["remind", "close"]}
    DEFAULT_CONFIG.write_text(_HEADER + tomli_w.dumps(content), encoding="utf-8")
    print(_next_steps(adapter, "token_file" in own))


async def _checked(adapter: type[Platform], connector: ConnectorSettings) -> ConnectorSettings:
    """With the API's address, and the account."""
    url, suffix = (connector.url or "").rstrip("/"), adapter.api_suffix
    try:
        accounts = await _accounts(connector)
    except PlatformError as error:
        if type(error) is Refused:
            raise
        try:  # the site's address is easily taken for the API's
            connector = connector.model_copy(
                update={"url": url.removesuffix(suffix) if url.endswith(suffix) else url + suffix}
            )
            accounts = await _accounts(connector)
        except PlatformError as other:
            cause = (
                other
                if type(other) is Refused
                else f"--url is not {adapter.name}'s API, or the token no user's: {error}"
            )
            raise EbbtideError(str(cause)) from None
    if not adapter.has_accounts:
        return connector
    account = connector.account or (next(iter(accounts)) if len(accounts) == 1 else None)
    if account is None or account not in accounts:
        choices = ", ".join(f"{key} ({it.name!r})" for key, it in accounts.items())
        raise EbbtideError(f"--account must be one that the token opens: {choices or 'it opens none'}")
    if not accounts[account].is_administrator:
        raise EbbtideError(
            "the token is an agent's, who may not see or close every chat; use an administrator's"
        )
    return connector.model_copy(update={"account": account})


async def _accounts(connector: ConnectorSettings) -> dict[str, Account]:
    async with aclosing((platform := platform_of(connector, needs_account=False)).client):
        return await platform.accounts()


def _rule_from_history(settings: Settings, timeout: float | None, title: str) -> dict[str, Any]:
    """Writes the report. Its model is used only if the history supports it."""
    rule: dict[str, Any] = {"shadow": True, "reply_within_seconds": _REPLY_WITHIN_SECONDS}
    try:
        result = report(read_archive(_HISTORY), present_timeout=timeout, config=settings, title=title)
    except EbbtideError as error:
        print(wrapped(f"There is no report: {error}."))
    else:
        result.save(_PAGE)
        model_name, settings_name = file_names(_PAGE)
        Path(settings_name).unlink(missing_ok=True)  # ours take their place
        if result.model and result.recommendation.is_firm:
            print(f"\n{result}\n\nWrote {_PAGE}.")
            return {"model": model_name, "rule": rule} | result.recommendation.routing_settings
        print(f"\nWrote {_PAGE}. {result.recommendation.headline}.")
    rule |= {"present_timeout_seconds": timeout} if timeout else {}
    timeout = timeout or _TIMEOUT_SECONDS
    meaning = f"A chat closes after {duration(timeout)} of silence, unless its customer waits for a reply."
    print(
        wrapped("The history does not support a tuned rule, so the settings have a guarded timeout.", meaning)
    )
    return {"rule": rule | {"timeout_seconds": timeout}}


def _next_steps(adapter: type[Platform], has_token_file: bool) -> str:
    token = "" if has_token_file else ", with the token still in EBBTIDE_CONNECTOR__TOKEN"
    first, second = map(duration, _REPLY_WITHIN_SECONDS)
    steps = (
        f"1. Start `ebbtide run` here{token}. In shadow mode it changes nothing on the platform.",
        "2. Watch http://127.0.0.1:8080 for a few days, to see what it would have closed.",
        f"3. Turn the platform's own auto-close off. {adapter.auto_close_advice}",
        f"4. Set `shadow = false` in {DEFAULT_CONFIG}, and start it again. It then closes finished chats, "
        f"and leaves a private note when a customer has waited {first}, and {second}.",
    )
    return "\n".join([f"\nWrote {DEFAULT_CONFIG}. Next:", *map(wrapped, steps)])
