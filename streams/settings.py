"""All settings, from a TOML file, then the environment, then flags."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError, field_validator
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from ..models.errors import EbbtideError, explain
from ..models.model import BUILT_IN
from ..runtime.settings import RuntimeSettings
from .kafka.security import Security
from .registry import RegistrySettings

__all__ = ["Security", "Settings", "load_settings"]


class Settings(RuntimeSettings):
    bootstrap: str = "localhost:9092"
    security: Security = Security()
    registry: RegistrySettings | None = None
    partitions: int = Field(4, ge=1, le=256)
    """For topics that the worker creates. The journal's count is fixed from then on."""
    replication_factor: int | None = Field(None, ge=-1, le=32767)
    """-1 is the broker's default. Left out, 3, or the number of brokers if that is less."""
    session_timeout_seconds: float = Field(10.0, ge=1, le=300)
    transaction_timeout_seconds: float = Field(60.0, ge=1, le=900)

    @field_validator("bootstrap")
    @classmethod
    def _is_addresses(cls, addresses: str) -> str:
        for address in addresses.split(","):
            host, _, port = address.strip().rpartition(":")
            if not host or "/" in host or "@" in host or not port.isdecimal() or not 0 < int(port) < 65536:
                raise ValueError("must be HOST:PORT, or several with commas between")
        return addresses.replace(" ", "")

    @field_validator("replication_factor")
    @classmethod
    def _is_not_zero(cls, replicas: int | None) -> int | None:
        if replicas == 0:
            raise ValueError("must be at least 1, or -1 for the broker's default")
        return replicas

    def client_options(self) -> dict[str, Any]:
        """Keyword arguments that connect any aiokafka client."""
        return {"bootstrap_servers": self.bootstrap.split(",")} | self.security.client_options()


class _Environment(Settings, BaseSettings):
    model_config = SettingsConfigDict(env_prefix="EBBTIDE_", env_nested_delimiter="__")

    model: Any = None  # a name or a path here, not the JSON that a nested model would be read as


def load_settings(config: Path | None = None, **flags: Any) -> Settings:
    """Settings from a TOML file, under `EBBTIDE_*` variables, under `flags` (None means not given)."""
    try:
        environment = EnvSettingsSource(_Environment)()
    except SettingsError as error:
        raise EbbtideError(f"environment: {error}") from None
    if re.match(r"(tcp|udp|sctp)://", str(environment.get("port"))):
        del environment["port"]  # Kubernetes sets this beside a Service that is named ebbtide
    merged = _merge(_merge(_read_toml(config) if config else {}, environment), flags)
    try:
        return Settings.model_validate(merged)
    except ValidationError as error:
        secret = any(
            detail["loc"][:1] in (("security",), ("registry",), ("bootstrap",), ("connector",))
            or detail["type"] == "extra_forbidden"
            or detail["loc"][-1:] == ("model",)
            for detail in error.errors()
        )
        raise EbbtideError(f"settings: {explain(error, show_values=not secret)}") from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        content = tomllib.loads(
            raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except (OSError, ValueError) as error:
        raise EbbtideError(f"settings file {path}: {error}") from None
    overrides = content.get("overrides")
    for section in (content, *(overrides if isinstance(overrides, list) else ())):
        if isinstance(section, dict) and isinstance(model := section.get("model"), str):
            section["model"] = model if model in BUILT_IN else str(path.parent / model)
    sources = content.get("sources")
    tables = [(it, "jq_file") for it in (sources if isinstance(sources, list) else ())]
    for table, key in (*tables, (content.get("connector"), "token_file")):
        if isinstance(table, dict) and isinstance(name := table.get(key), str):
            table[key] = str(path.parent / name)
    return content


def _merge(base: dict[str, Any], top: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in top.items():
        if isinstance(value, Mapping) and key != "model":
            below = merged.get(key)
            merged[key] = _merge(below if isinstance(below, dict) else {}, value)
        elif value is not None:
            merged[key] = value
    return merged
