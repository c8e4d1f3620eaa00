"""Compiles the engine's kernels ahead of the first real event."""

from .engine import Engine
from .events import Assignment, Message
from .inputs.cues import CueWords
from .inputs.text import reducer_for
from .section import DAY
from .settings import EngineSettings
from .state.transcript import MAX_ROWS


def warm_up(settings: EngineSettings) -> None:
    """Run one long conversation through a restart, under the settings and under a model that uses K."""
    reducer_for(CueWords()).reduce("text")
    for trial in (settings, EngineSettings()):
        engine = Engine(trial, lambda _: None)
        engine.apply(Assignment("trial", 0.0, "assigned", "agent"))
        for index in range(MAX_ROWS + 2):
            engine.apply(Message("trial", float(index), "agent" if index % 2 else "customer"))
        engine.apply(Message("trial", MAX_ROWS + 0.5, "agent"))  # out of order
        engine.score()
        engine = Engine.restore(
            trial, [(key, it) for key, it in engine.take_changes() if it], 0.0, lambda _: None
        )
        for years in (1, 2):  # it expires, and is dropped
            engine.advance(years * 365 * DAY)
