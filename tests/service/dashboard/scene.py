"""A real engine behind a real service, on a clock that the test moves."""

import asyncio
import threading
from contextlib import AsyncExitStack

import orjson

from ebbtide.engine.engine import Engine
from ebbtide.engine.events import Assignment, Message, Presence
from ebbtide.engine.settings import EngineSettings
from ebbtide.service.app import Service
from ebbtide.service.dashboard import add_dashboard
from ebbtide.streams.routing import RoutingClient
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


class Site:
    """The service, on a thread of its own. It can be stopped, and started afresh on the same port."""

    def __init__(self, token=None, **settings):
        self.scene = Scene(self.consume, **settings)
        self._token, self._port = token, 0
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)
        self._listening = AsyncExitStack()
        self._thread.start()
        self.start()

    def start(self):
        self.service = Service(RoutingClient(clock=lambda: self.scene.now), self._token)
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
