"""The `[registry]` section."""

import base64
from typing import Self
from urllib.parse import urlsplit

from pydantic import SecretStr, field_validator, model_validator

from ..kafka.credentials import Certificates


class RegistrySettings(Certificates):
    url: str
    username: str | None = None
    password: SecretStr | None = None
    token: SecretStr | None = None
    """A bearer token, in place of a username and a password."""

    @field_validator("url")
    @classmethod
    def _is_one_address(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "," in url or parts.port == 0:
            raise ValueError("must be one address that begins with http:// or https://")
        if parts.username or parts.query or parts.fragment:  # the address appears in logs
            raise ValueError("must hold no credentials or query; set username and password beside it")
        return url.rstrip("/")

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if bool(self.username) != bool(self.password) or (self.username and self.token):
            raise ValueError("give a username with a password, or a token")
        if (self.ca_file or self.cert_file) and not self.url.startswith("https"):
            raise ValueError("certificates go with an https:// url")
        return self

    def headers(self) -> dict[str, str]:
        if self.token:
            return {"Authorization": f"Bearer {self.token.get_secret_value().strip()}"}
        if self.password:
            pair = f"{self.username}:{self.password.get_secret_value()}"
            return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}
        return {}
