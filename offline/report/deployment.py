"""The files and commands that put a recommendation to work."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from ...engine.settings import EngineSettings
from ...models.model import Model
from ...runtime.settings import RuntimeSettings
from .recommendation import Recommendation
from .study import Study

_TUNED_UNDER = {"hours", "cues", "return_window_seconds", "goodbye_seconds", "owed_limit_seconds"}


@dataclass(frozen=True)
class Deployment:
    model: Model
    model_name: str
    settings: str
    settings_name: str
    commands: list[str]
    """The one for one process, and then those for Kafka."""
    has_connector: bool
    """Then the user has settings already, and the connector acts on the signals."""

    @property
    def files(self) -> dict[str, str]:
        """By name. They belong in one folder."""
        return {self.model_name: self.model.to_json() + "\n", self.settings_name: self.settings}


def file_names(page: Path) -> tuple[str, str]:
    """Of the model and the settings that go with a page. They need no quoting in TOML or in a shell."""
    stem = re.sub(r"[^\w.-]+", "_", page.stem).lstrip("-")[:100]
    return f"{stem}.model.json", f"{stem}.settings.toml"


def deployment_of(
    study: Study,
    recommendation: Recommendation,
    page: Path,
    pool: str | None = None,
    queue: str | None = None,
) -> Deployment | None:
    """For the pool and queue that the log was narrowed to. None if there is no tuned model."""
    if study.tuning is None:
        return None
    model_name, settings_name = file_names(page)
    scope = {key: value for key, value in (("pool", pool), ("queue", queue)) if value is not None}
    own = {"model": model_name, "rule": {"shadow": True}}
    content = _tuned_under(study.history.settings) | recommendation.routing_settings
    content |= {"overrides": [*content.get("overrides", []), scope | own]} if scope else own
    comments = "# Ebbtide only watches until `shadow` is false.\n"
    if not study.history.closed.any():
        comments += "# The log has no `closed` events. Delete `release` if you will send them.\n"
        content["release"] = "on_signal"
    config = f"--config {shlex.quote(settings_name)}"
    commands = [
        f"ebbtide run {config}",
        *(f"ebbtide {it} --bootstrap HOST:PORT {config}" for it in ("worker", "serve")),
    ]
    has_connector = isinstance(it := study.history.settings, RuntimeSettings) and it.connector.is_given
    settings = comments + tomli_w.dumps(content)
    return Deployment(study.tuning.model, model_name, settings, settings_name, commands, has_connector)


def _tuned_under(settings: EngineSettings) -> dict[str, Any]:
    """The settings without which the rule would not do live what it did in the backtest."""
    content = settings.model_dump(include=_TUNED_UNDER, exclude_unset=True, exclude_none=True, mode="json")
    fields = {"pool", "queue", "hours"}
    hours = [
        it.model_dump(include=fields, exclude_none=True, mode="json") for it in settings.overrides if it.hours
    ]
    return content | ({"overrides": hours} if hours else {})
