"""Mounts Ebbtide on a Faust app: two agents, one table, and the hooks that follow its partitions."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Container
from contextlib import AsyncExitStack
from functools import partial
from typing import Any, NamedTuple

import faust
import orjson
from aiohttp import web

from ..engine.events import DEFAULT_POOL
from ..engine.stored import conversation_key
from ..engine.warmup import warm_up
from ..models.errors import EbbtideError
from ..runtime.fetched import Bookmark
from ..runtime.health import Health
from ..runtime.journal import Origin, partition_of
from ..runtime.metrics import Metrics
from ..runtime.partition_state import PartitionState, why_not_ready
from ..runtime.probes import LIVE_PATHS, add_probes, listening
from .kafka.clients import MAX_RECORD_BYTES
from .kafka.internals import reset_poll_timer
from .kafka.topics import ensure_topics, warn_of_few_replicas
from .settings import Settings
from .worker.agent_channel import mount_agent
from .worker.decoder import TopicDecoder
from .worker.intake import Intake
from .worker.output_channel import OutputChannel, OutputFeed
from .worker.partition import run_partition
from .worker.supervisor import WorkerSupervisor
from .worker.table import StateTable

_HAND_OVER_SECONDS = 5.0
_RUNNER = "engine-"

_Run = Callable[[asyncio.Event], Awaitable[None]]

_log = logging.getLogger(__name__)


def install(app: faust.App, settings: Settings | None = None) -> "Plugin":
    """Call before the app starts. Ebbtide then starts, rebalances and stops with it.

    If `settings` name no broker, the app's is used. Ebbtide's own clients connect by `settings.security`.
    """
    guarantee: object = app.conf.processing_guarantee
    if guarantee != faust.types.ProcessingGuarantee.AT_LEAST_ONCE:
        raise EbbtideError(
            "the Faust app must have processing_guarantee='at_least_once': its exactly_once mode can skip "
            "table recovery, and Ebbtide runs transactions of its own"
        )
    settings = _with_the_apps_broker(app, settings or Settings())
    if len(orjson.dumps(settings.engine_fields())) > MAX_RECORD_BYTES - 4096:
        raise EbbtideError(
            f"the models in the settings are over {MAX_RECORD_BYTES} bytes together; publish them"
        )
    return Plugin(app, settings)


def _with_the_apps_broker(app: faust.App, settings: Settings) -> Settings:
    if (app.conf.broker_credentials or app.conf.ssl_context) and settings.security.protocol == "PLAINTEXT":
        raise EbbtideError(
            "the Faust app connects with credentials or TLS, so `settings.security` must be set too"
        )
    if "bootstrap" in settings.model_fields_set:
        return settings
    brokers = ",".join(f"{url.host}:{url.port or 9092}" for url in app.conf.broker)
    return settings.model_copy(update={"bootstrap": brokers})


class _RunningPart(NamedTuple):
    task: asyncio.Task[None]
    stop: asyncio.Event


class Plugin:
    def __init__(self, app: faust.App, settings: Settings) -> None:
        self.settings = settings
        self._app = app
        self._states: dict[int, PartitionState] = {}
        self._decoder = TopicDecoder(settings)
        self._feeds = {
            "closures": OutputFeed(app, settings, "closures", with_history=False),
            "scores": OutputFeed(app, settings, "scores", with_history=True),
        }
        self._health = Health()
        self._metrics = Metrics(self._states, [*settings.inputs(), settings.topic("journal")])
        self.registry = self._metrics.registry
        """The Prometheus registry, for a host that serves metrics itself."""
        self._table = StateTable(app, settings, self._start, self._stop)
        app.tables.add(self._table)
        self._agents = mount_agent(app, settings.topic("intake")), mount_agent(app, settings.topic("engine"))
        app.on_partitions_assigned.connect(self._on_assigned)
        app.on_partitions_revoked.connect(self._on_revoked)
        self._supervisor: WorkerSupervisor | None = None
        self._resources = AsyncExitStack()
        self._parts: dict[str, _RunningPart] = {}
        self._handing_over = asyncio.Lock()
        self._stopped = False

    @property
    def closures(self) -> OutputChannel:
        """A Faust channel of committed signals, as dictionaries. Each comes at least once."""
        return self._feeds["closures"].subscribe()

    @property
    def scores(self) -> OutputChannel:
        """A Faust channel of committed scores, as dictionaries. Each comes at least once."""
        return self._feeds["scores"].subscribe()

    def conversation(self, conversation_id: str | int, pool: str = DEFAULT_POOL) -> dict[str, Any] | None:
        """Its committed state now, as a score lists it, with its rates. None unless this worker holds it."""
        if self._supervisor is None:
            return None
        partition, name = partition_of(pool, self._supervisor.layout.partitions), str(conversation_id)
        state, stored = (
            self._states.get(partition),
            self._table.value(partition, conversation_key(pool, name)),
        )
        return state.engine.conversation_state(pool, stored, name, time.time()) if state and stored else None

    def why_not_live(self) -> list[str]:
        return self._health.why_not_live()

    def why_not_ready(self) -> list[str]:
        """Empty once every partition here is recovered and has caught up with its inputs."""
        return why_not_ready(self._health, self._states, self.settings.connector.delay_seconds)

    async def _start(self) -> None:
        settings = self.settings
        if settings.port is not None:
            probes = web.Application()
            add_probes(probes, self.registry, self.why_not_live, self.why_not_ready, (*LIVE_PATHS, "/health"))
            await self._resources.enter_async_context(listening(probes, settings.host, settings.port))
        layout = await ensure_topics(settings)
        self._metrics.partitions = layout.partitions
        warn_of_few_replicas(settings, layout.topics)
        for feed in self._feeds.values():
            await feed.skip_history()
        await asyncio.to_thread(warm_up, settings)
        intake_agent, engine_agent = self._agents
        self._supervisor = WorkerSupervisor(
            settings=settings,
            partitions=layout.partitions,
            states=self._states,
            metrics=self._metrics,
            health=self._health,
            run_engine=engine_agent.run,
            layout=layout,
            table=self._table,
            decoder=self._decoder,
            intake_agent=intake_agent,
        )
        self._resources.callback(asyncio.create_task(self._stay_in_group()).cancel)

    async def _stop(self) -> None:
        self._stopped = True
        self._note_unassigned()
        await self._stop_parts()
        await self._resources.aclose()

    async def _on_assigned(self, *_: object, **__: object) -> None:
        if (supervisor := self._supervisor) is None:
            return
        owned = self._table.owned_partitions()
        if owned and owned[-1] >= supervisor.layout.partitions:
            raise EbbtideError(f"{self._table.name} was given more partitions; its count can never change")
        parts: dict[str, _Run] = {
            f"{_RUNNER}{number}": partial(run_partition, supervisor, number) for number in owned
        }
        await self._stop_parts(but=parts)
        if self._stopped:
            return
        if owned:
            parts["intake"] = partial(_run_intake, supervisor, owned, {})
        _log.info("assigned", extra={"partitions": owned, "model": self.settings.model.label})
        self._health.expect(parts)  # the host's agents, however slow, have no say in Ebbtide's health
        for name, feed in self._feeds.items():
            parts[f"{name}-channel"] = partial(feed.run, supervisor, owned)
        self._metrics.owned, supervisor.rebalancing = set(owned), False
        for name, run in parts.items():
            if name not in self._parts:
                stop = asyncio.Event()
                task = asyncio.create_task(self._supervise(supervisor, name, run, stop))
                self._parts[name] = _RunningPart(task, stop)

    async def _on_revoked(self, *_: object, **__: object) -> None:
        """Faust revokes every partition, and gives most of them back. So their runners carry on.

        If a partition has another owner meanwhile, that one fences our runner, which then has to reload it.
        """
        self._note_unassigned()
        await self._stop_parts(but=[name for name in self._parts if name.startswith(_RUNNER)])

    def _note_unassigned(self) -> None:
        self._health.expect(None)
        self._metrics.owned = set()
        if self._supervisor:
            self._supervisor.rebalancing = True

    async def _stop_parts(self, but: Container[str] = ()) -> None:
        """A last checkpoint spares the next owner some work, but nothing depends on it."""
        async with self._handing_over:
            parts = [self._parts.pop(name) for name in list(self._parts) if name not in but]
            for part in parts:
                part.stop.set()
            if tasks := [part.task for part in parts]:
                for task in (await asyncio.wait(tasks, timeout=_HAND_OVER_SECONDS))[1]:
                    task.cancel()
                await asyncio.wait(tasks, timeout=_HAND_OVER_SECONDS)

    async def _supervise(
        self, supervisor: WorkerSupervisor, name: str, run: _Run, stop: asyncio.Event
    ) -> None:
        try:
            await supervisor.keep_running(name, partial(run, stop), stop)
        except Exception as error:
            for part in self._parts.values():
                part.stop.set()
            await self._app.crash(error)

    async def _stay_in_group(self) -> None:
        while True:
            await asyncio.sleep(1)
            reset_poll_timer(self._app)


async def _run_intake(
    supervisor: WorkerSupervisor, owned: list[int], reached: dict[Origin, Bookmark], stop: asyncio.Event
) -> None:
    await Intake(supervisor, owned, reached).run(stop)
