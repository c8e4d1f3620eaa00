"""The `[security]` settings: TLS, and SASL by password or by token."""

import ssl
from typing import Any, Literal, Self

from pydantic import SecretStr, model_validator

from .credentials import TokenSource


class Security(TokenSource):
    protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] = "PLAIN"
    username: str | None = None
    password: SecretStr | None = None

    @model_validator(mode="after")
    def _matches_the_protocol(self) -> Self:
        token_sources = [it for it in (self.token_url, self.token_file, self.aws_region) if it]
        if self.mechanism == "OAUTHBEARER":
            if not self.protocol.startswith("SASL") or self.username or self.password:
                raise ValueError("OAUTHBEARER goes with SASL_SSL or SASL_PLAINTEXT, and takes no password")
            if len(token_sources) != 1:
                raise ValueError("OAUTHBEARER needs exactly one of token_url, token_file and aws_region")
        elif token_sources or self.extensions:
            raise ValueError("token_url, token_file, aws_region and extensions need mechanism = OAUTHBEARER")
        elif self.protocol.startswith("SASL") != bool(self.username and self.password):
            raise ValueError("a username and a password go with the protocols SASL_SSL and SASL_PLAINTEXT")
        if bool(self.token_url) != bool(self.client_id and self.client_secret):
            raise ValueError("token_url, client_id and client_secret go together")
        if (self.ca_file or self.cert_file) and not self.protocol.endswith("SSL"):
            raise ValueError("certificates go with the protocols SSL and SASL_SSL")
        return self

    def tls_context(self) -> ssl.SSLContext | None:
        return self.context("security") if self.protocol.endswith("SSL") else None

    def client_options(self) -> dict[str, Any]:
        options = {
            "security_protocol": self.protocol,
            "ssl_context": self.tls_context(),
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password.get_secret_value() if self.password else None,
        }
        if self.mechanism != "OAUTHBEARER":
            return options
        from .tokens import token_provider  # it loads aiokafka, which commands on files do without

        return options | {"sasl_oauth_token_provider": token_provider(self)}
