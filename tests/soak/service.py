"""Ebbtide as a platform sees it: a worker's engine and its stored state, the router and the dashboard."""

from collections import Counter

import orjson

from ebbtide.engine.engine import Engine
from ebbtide.engine.records import status_record
from ebbtide.engine.routing.router import Router
from ebbtide.engine.settings import EngineSettings
from ebbtide.service.dashboard.board import Board


class Service:
    def __init__(self, settings, seed, with_twin):
        self.settings, self.seed = settings, seed
        self.signals, self.twin_signals = [], []
        self.state, self.scores = {}, {}
        self.engine = Engine(settings, emit=self._send)
        self.twin = Engine(settings, emit=self._send_from_twin) if with_twin else None
        """Gets the same events, and is never restarted."""
        self.board = Board()
        self.restart_router()

    def apply(self, event):
        self.engine.apply(event)
        if self.twin:
            self.twin.apply(event)

    def advance(self, now):
        self.engine.advance(now)
        if self.twin:
            self.twin.advance(now)
        self.engine.score()
        for key, value in self.engine.take_changes():
            if value is None:
                self.state.pop(key, None)
            else:
                self.state[key] = value

    def report(self, now):
        """Send a status, and return its entry for the centre's pool."""
        pools = self.engine.pool_statuses()
        status = status_record(partition=0, partitions=1, worker="soak", at=now, progress=now, pools=pools)
        self.router.take_status(status)
        self.board.take("status", status)
        return pools.get("default", {})

    def restart_worker(self):
        self.engine = Engine.restore(self.settings, self.state.items(), self.engine.watermark, self._send)

    def restart_router(self):
        """It learns limits and absence from the scores alone."""
        own = EngineSettings(forget_after_seconds=self.settings.forget_after_seconds)
        self.router = Router(settings=own, seed=self.seed)
        for score in self.scores.values():
            self.router.take_score(score)

    def sizes(self):
        pools = {pool for pool, _ in self.scores}
        return Counter(f"stored {orjson.loads(key)[0]} keys" for key in self.state) + Counter(
            {
                "stored bytes": sum(map(len, self.state.values())),
                "pools in the status": len(self.engine.pool_statuses()),
                "agents in the router": sum(map(self.router.agent_count, pools)),
                "pools on the dashboard": len(self.board.pools),
                "agents on the dashboard": sum(len(pool.agents) for pool in self.board.pools.values()),
                "queues on the dashboard": sum(len(pool.queues) for pool in self.board.pools.values()),
            }
        )

    def _send(self, output):
        if output.topic == "scores":
            self.scores[output.key] = output.record
            self.router.take_score(output.record)
        elif output.topic == "closures":
            self.signals.append(output.record)
        self.board.take(output.topic, output.record)

    def _send_from_twin(self, output):
        if output.topic == "closures":
            self.twin_signals.append(output.record)
