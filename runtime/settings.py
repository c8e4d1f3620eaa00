"""The settings of a running Ebbtide, on either backend."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from ..engine.events import EVENT_TYPES
from ..engine.inputs.cues import CueWords, warn_of_other_cues
from ..engine.inputs.mapping import Source
from ..engine.section import DAY, Seconds
from ..engine.settings import EngineSettings
from .connector_settings import ConnectorSettings


class RuntimeSettings(EngineSettings):
    prefix: str = Field("ebbtide.", pattern=r"^[A-Za-z0-9._-]{0,200}$")
    sources: list[Source] = Field(default_factory=list)
    cues: CueWords = CueWords()
    connector: ConnectorSettings = ConnectorSettings()
    journal_retention_seconds: Seconds = 7 * DAY
    max_clock_skew_seconds: float = Field(300.0, ge=0)
    checkpoint_seconds: float = Field(0.1, gt=0, le=10)
    restart_grace_seconds: float = Field(60.0, ge=0, le=DAY)
    """After `ebbtide run` could take no events, how long closes wait for senders' retries."""
    host: str = "127.0.0.1"
    port: int | None = Field(None, ge=0, le=65535)
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @model_validator(mode="after")
    def _cues_are_those_tuned_under(self) -> Self:
        for model in filter(None, (self.model, *(override.model for override in self.overrides))):
            warn_of_other_cues(model.model_extra or {}, self.cues)
        return self

    def engine_fields(self) -> dict[str, Any]:
        """A connector knows whether the platform is silent or out of reach, so the guard need not guess."""
        is_needless = self.connector.platform and "silence_expected_messages" not in self.model_fields_set
        return super().engine_fields() | ({"silence_expected_messages": 0.0} if is_needless else {})

    def topic(self, name: str) -> str:
        return self.prefix + name

    def inputs(self) -> dict[str, list[Source]]:
        """Each input topic and how to read it. Our own topics are read as they are unless mapped."""
        by_topic: dict[str, list[Source]] = {}
        for source in self.sources:
            by_topic.setdefault(source.topic_name(self.prefix), []).append(source)
        return {self.topic(kind): [Source(kind=kind)] for kind in EVENT_TYPES} | by_topic
