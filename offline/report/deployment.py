"""The files and commands that put a recommendation to work."""

import json
import re
import shlex
from dataclasses import dataclass
from pathlib import Path

from ...models.model import Model
from .recommendation import Recommendation
from .study import Study


@dataclass(frozen=True)
class Deployment:
    model: Model
    model_name: str
    settings: str
    settings_name: str
    commands: list[str]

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
    scope = [
        f"{key} = {_quoted(value)}" for key, value in (("pool", pool), ("queue", queue)) if value is not None
    ]
    lines = ["[[overrides]]", *scope] if scope else []
    lines.append(f"model = {_quoted(model_name)}")
    if not study.history.closed.any():
        lines[:0] = [
            "# The log has no `closed` events. Delete the next line if you will send them.",
            'release = "on_signal"',
            "",
        ]
    lines += [
        "",
        "[overrides.rule]" if scope else "[rule]",
        "# Signals go to the shadow-closures topic until this is false.",
        "shadow = true",
    ]
    kafka = f"--bootstrap HOST:PORT --config {shlex.quote(settings_name)}"
    commands = [f"ebbtide worker {kafka}", f"ebbtide serve {kafka} --policy {recommendation.policy.label}"]
    return Deployment(study.tuning.model, model_name, "\n".join(lines) + "\n", settings_name, commands)


def _quoted(text: str) -> str:
    """JSON's escapes are TOML's, but for one control character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
