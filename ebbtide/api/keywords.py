"""The commands' flags as keywords: their values, and the settings that they make."""

from collections.abc import Callable, Collection, Mapping
from datetime import timedelta
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

from ..models.errors import EbbtideError
from ..models.model import Model
from ..offline.display.durations import parse_duration, parse_share
from ..streams.settings import Settings, load_settings

PathName = str | PathLike[str]
Time = float | str | timedelta
"""Seconds, or a text such as `15m`."""
Share = float | str
"""Such as 0.05 or `5%`."""


def seconds_of(keyword: str, value: Time | None) -> float | None:
    return value.total_seconds() if isinstance(value, timedelta) else _number(keyword, value, parse_duration)


def _steps_of(keyword: str, value: Time | list[Time] | None) -> float | list[float | None] | None:
    return (
        [seconds_of(keyword, it) for it in value]
        if isinstance(value, list | tuple)
        else seconds_of(keyword, value)
    )


def share_of(keyword: str, value: Share | None) -> float | None:
    return _number(keyword, value, parse_share)


def _number(keyword: str, value: float | str | None, parse: Callable[[str], float]) -> float | None:
    try:
        return None if value is None else parse(str(value))
    except ValueError as error:
        raise EbbtideError(f"{keyword}: {error}") from None


def _model_of(_: str, value: Any) -> Any:
    """A result stands for its model."""
    model = getattr(value, "model", value)
    return model if model is None or isinstance(model, Model) else str(model)


def _as_given(_: str, value: Any) -> Any:
    return value


def _switched_off(_: str, value: Any) -> bool | None:
    return False if value else None


_SWITCHES = ("adaptive", "close_on_thanks", "remind_on_wait", "shadow")
_Fields = dict[str, tuple[str, Callable[[str, Any], Any]]]
"""For each keyword, the setting that it overrides and how its value is read."""

_SETTINGS: _Fields = {
    "model": ("model", _model_of),
    "return_window": ("return_window_seconds", seconds_of),
    "lateness": ("lateness_seconds", seconds_of),
    "release": ("release", _as_given),
}
_RULE: _Fields = {
    "rule": ("name", _as_given),
    **{it: (it, share_of) for it in ("risk", "confidence", "warn_confidence", "holdout")},
    **{it: (f"{it}_seconds", seconds_of) for it in ("timeout", "nudge_gap", "price", "idle_limit", "window")},
    **{it: (f"{it}_seconds", _steps_of) for it in ("reply_within", "warn_after")},
    **{it: (it, _as_given) for it in ("nudges", "when_reply_owed", *_SWITCHES)},
    # Last, so that they win, as a later flag would.
    "rule_timeout": ("timeout_seconds", seconds_of),
    **{f"no_{it}": (it, _switched_off) for it in _SWITCHES},
}
RULE_KEYWORDS = (*_SETTINGS, *_RULE)


def settings_of(keywords: Mapping[str, Any]) -> Settings:
    """The settings that `config` names or is, under those of `RULE_KEYWORDS` that are given."""

    def given(fields: _Fields) -> dict[str, Any]:
        values = ((field, read(it, keywords.get(it))) for it, (field, read) in fields.items())
        return {field: value for field, value in values if value is not None}

    config, changes, rule = keywords.get("config"), given(_SETTINGS), given(_RULE)
    if not isinstance(config, Settings):
        return load_settings(None if config is None else Path(config), rule=rule, **changes)
    if not changes and not rule:
        return config
    stated = {name: getattr(config, name) for name in config.model_fields_set}
    stated["rule"] = config.rule.model_dump(exclude_unset=True) | rule
    return load_settings(None, **stated | changes)


def refuse_unknown(function: str, keywords: Collection[str], known: Collection[str]) -> None:
    for keyword in keywords:
        if keyword not in known:
            hint = "".join(f". Did you mean {it!r}?" for it in get_close_matches(keyword, known, 1))
            raise TypeError(f"{function}() got an unexpected keyword argument {keyword!r}{hint}")
