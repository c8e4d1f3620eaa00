"""The `[registry]` section."""

import base64
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from ..kafka.credentials import Certificates

_HeaderValue = Annotated[str, Field(pattern=r"^[ -~]+$")]


class RegistrySettings(Certificates):
    url: str
    username: str | None = None
    password: SecretStr | None = None
    token: SecretStr | None = None
    """A bearer token, in place of a username and a password."""
    logical_cluster: _HeaderValue | None = None
    identity_pool_id: _HeaderValue | None = None
    """Confluent Cloud needs these two with a token."""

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
        if (self.logical_cluster or self.identity_pool_id) and not self.token:
            raise ValueError("logical_cluster and identity_pool_id go with a token")
        if (self.ca_file or self.cert_file) and not self.url.startswith("https"):
            raise ValueError("certificates go with an https:// url")
        return self

    def headers(self) -> dict[str, str]:
        if self.token:
            headers = {
                "Authorization": f"Bearer {self.token.get_secret_value().strip()}",
                "target-sr-cluster": self.logical_cluster,
                "Confluent-Identity-Pool-Id": self.identity_pool_id,
            }
            return {name: value for name, value in headers.items() if value}
        if self.password:
            pair = f"{self.username}:{self.password.get_secret_value()}"
            return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}
        return {}
