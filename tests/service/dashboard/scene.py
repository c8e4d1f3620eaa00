"""A real engine behind a real service, on a clock that the test moves."""

import asyncio
import threading
from contextlib import AsyncExitStack

import orjson
from aiohttp import web
from prometheus_client import CollectorRegistry

from ebbtide.engine.engine import Engine
from ebbtide.engine.events import Assignment, Message, Presence
from ebbtide.engine.settings import EngineSettings
from ebbtide.runtime.backend import apply_changes
from ebbtide.runtime.connector_settings import Names
from ebbtide.service.app import Service
from ebbtide.service.connector import ConnectorRoutes
from ebbtide.service.dashboard import add_dashboard
from ebbtide.streams.routing import RoutingClient
from tests.connectors.platforms.base import LoopbackServer
from tests.routing_records import NOW, status


class Scene:
    """Plays a worker: `consume(topic, record)` gets each output as it would come from Kafka."""

    def __init__(self, consume, **settings):
        self.now = NOW
        settings = EngineSettings(**{"model": "paper-bhp", "lateness_seconds": 0} | settings)
        self.engine = Engine(settings, emit=self._send)
        self.sent = []
        self._consume = consume

    def online(self, *agents, **fields):
        self.apply(*(Presence(agent, self.now, "online", 5, **fields) for agent in agents))

    def open(self, conversation, agent, *senders, **fields):
        self.apply(Assignment(conversation, self.now, "assigned", agent, **fields))
        for sender in senders or ("customer", "agent"):
            self.now += 1
            self.write(conversation, sender, **fields)

    def write(self, conversation, sender, **fields):
        self.apply(Message(conversation, self.now, sender, **fields))

    def close(self, conversation):
        self.apply(Assignment(conversation, self.now, "closed"))

    def signal(self, conversation, kind="close"):
        """The latest."""
        sent = (it.record for it in reversed(self.sent) if it.topic.endswith("closures"))
        return next(it for it in sent if (it["conversation_id"], it["kind"]) == (conversation, kind))

    def apply(self, *events):
        for event in events:
            self.engine.apply(event)
        self.wait(0)

    def wait(self, seconds):
        """In steps, so that no signal is backfill."""
        until = self.now + seconds
        while self.now < until:
            self.now = min(self.now + 30, until)
            self.engine.advance(self.now)
        self.engine.score()
        self._consume("status", status(self.now, worker="host:1", pools=self.engine.pool_statuses()))

    def _send(self, output):
        self.sent.append(output)
        self._consume(output.topic, orjson.loads(output.encode().value))


class StoredScene(Scene):
    """It is its own backend, and commits before the service hears of a change."""

    def __init__(self, consume, **settings):
        super().__init__(self._commit_before(consume), **{"silence_expected_messages": 0} | settings)
        self.state, self.failure = {}, None

    async def read_state(self, _, keys):
        if self.failure:
            raise self.failure
        return {key: value for key in keys if (value := self.state.get(key)) is not None}

    def _commit_before(self, consume):
        def take(topic, record):
            if topic == "status":
                apply_changes(self.state, self.engine.take_changes())
            consume(topic, record)

        return take


class FakeConnector:
    """Does nothing by itself. A test says what it did."""

    def __init__(self, agents=(), queues=(), chat_url=None, **fields):
        self.known, self.entries = Names(dict(agents), dict(queues), chat_url), []
        usual = {"platform": "tiledesk", "actions": ["close", "remind"], "paused": False, "problem": None}
        self.fields = usual | fields

    def log(self, signal, outcome="done", reason="the chat is over", action="close"):
        entry = {"number": len(self.entries) + 1, "signal_id": signal["id"], "agent_id": None}
        entry |= {"action": action, "outcome": outcome, "reason": reason}
        self.entries.append(entry | {name: signal[name] for name in ("conversation_id", "at")})

    async def pause(self, is_paused):
        self.fields["paused"] = is_paused

    async def actions(self, _, limit):
        return self.entries[-limit:]

    async def names(self):
        return self.known

    def status(self):
        return dict(self.fields)


def service_of(scene, connector=None, token=None):
    service = Service(RoutingClient(settings=scene.engine.settings, clock=lambda: scene.now), token)
    service.backend, service.connector = scene, connector
    ConnectorRoutes(connector, CollectorRegistry()).add_to(service.app)
    return service


class Site:
    """The service, on a thread of its own. It can be stopped, and started afresh on the same port."""

    def __init__(self, token=None, connector=None, **settings):
        self.scene, self.connector = StoredScene(self.consume, **settings), connector
        self._token, self._port = token, 0
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._listening = AsyncExitStack()
        self._thread.start()
        self.start()

    def start(self):
        self.service = service_of(self.scene, self.connector, self._token)
        add_dashboard(self.service)
        self.url = self._run(self._listening.enter_async_context(self.service.listen(port=self._port)))
        self._port = int(self.url.rpartition(":")[2])

    def stop(self):
        self._run(self._listening.aclose())

    def close(self):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def consume(self, topic, record):
        self._loop.call_soon_threadsafe(self.service.consume, topic, record)

    def _run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result()


class OtherSite(LoopbackServer):
    def __init__(self, markup):
        super().__init__()

        async def send(_):
            return web.Response(text=markup, content_type="text/html")

        self.app.router.add_get("/", send)
