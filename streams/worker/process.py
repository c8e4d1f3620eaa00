"""Ebbtide as a process of its own: a Faust app with nothing else on it."""

import asyncio
import logging
from contextlib import suppress

import faust
from faust.auth import Credentials, OAuthCredentials

from ...runtime.process import stop_on_signals, tune_garbage_collector
from ..kafka.clients import answering_address
from ..kafka.internals import make_no_directories
from ..kafka.tokens import token_provider
from ..kafka.topics import ensure_topics
from ..plugin import install
from ..settings import Security, Settings

_STOP_SECONDS = 15.0

_log = logging.getLogger(__name__)


async def run_worker(settings: Settings) -> None:
    """Until SIGTERM or SIGINT. A failure that Ebbtide cannot recover from is raised."""
    stop = stop_on_signals()
    await ensure_topics(settings)  # names a missing broker sooner and better than Faust does
    tune_garbage_collector()
    app = make_app(settings.model_copy(update={"bootstrap": await answering_address(settings)}))
    install(app, settings)
    await _run_app(app, stop)
    _log.info("stopped")


def make_app(settings: Settings) -> faust.App:
    session = settings.session_timeout_seconds
    app = faust.App(
        settings.topic("worker"),
        broker=[f"kafka://{address}" for address in settings.bootstrap.split(",")],
        broker_credentials=_credentials(settings.security),
        broker_session_timeout=session,
        broker_heartbeat_interval=min(1.0, session / 4),
        broker_request_timeout=max(40.0, session + 25),
        broker_rebalance_timeout=max(30.0, session + 15),
        store="memory://",
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        stream_wait_empty=False,
        web_enabled=False,
        loop=asyncio.get_running_loop(),
    )
    make_no_directories(app)
    return app


def _credentials(security: Security) -> Credentials | None:
    """With SASL, Faust uses only the TLS context inside the credentials."""
    context = security.tls_context()
    if security.mechanism == "OAUTHBEARER":
        return OAuthCredentials(oauth_cb=token_provider(security), ssl_context=context)
    if security.password is None:
        return faust.SSLCredentials(context) if context else None
    return faust.SASLCredentials(
        username=security.username,
        password=security.password.get_secret_value(),
        mechanism=security.mechanism,
        ssl_context=context,
    )


async def _run_app(app: faust.App, stop: asyncio.Event) -> None:
    starting = asyncio.create_task(app.start())
    while not (stop.is_set() or app.crashed or (starting.done() and starting.exception())):
        with suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), 0.25)
    failure = app.crash_reason or (starting.exception() if starting.done() else None)
    await asyncio.wait([asyncio.create_task(app.stop())], timeout=_STOP_SECONDS)
    starting.cancel()
    if failure:
        raise failure
