"""Settings that say where certificates and OAUTHBEARER tokens come from."""

import ssl
from pathlib import Path
from typing import Annotated

from pydantic import Field, SecretStr

from ...engine.section import Section
from ...models.errors import EbbtideError

_ExtensionName = Annotated[str, Field(pattern=r"^[A-Za-z]+$")]
_ExtensionValue = Annotated[str, Field(pattern=r"^[ -~]+$")]


class Certificates(Section):
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    key_password: SecretStr | None = None
    x509_strict: bool | None = None
    """Whether certificates must follow RFC 5280 to the letter. Left out, they must from Python 3.13 on."""

    def context(self, section: str) -> ssl.SSLContext:
        """It always checks the chain and the host name. `section` names these settings in an error."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                password = self.key_password.get_secret_value() if self.key_password else ""
                context.load_cert_chain(self.cert_file, self.key_file, password)
        except OSError as error:
            raise EbbtideError(f"{section}: cannot load ca_file, cert_file or key_file: {error}") from None
        if self.x509_strict is not None:
            relaxed = context.verify_flags & ~ssl.VERIFY_X509_STRICT
            context.verify_flags = relaxed | ssl.VERIFY_X509_STRICT if self.x509_strict else relaxed
        return context


class TokenSource(Certificates):
    # OAUTHBEARER takes its tokens from one of token_url, token_file and aws_region.
    token_url: str | None = Field(None, pattern=r"^https?://[^\s/@]+(/\S*)?$")
    client_id: str | None = None
    client_secret: SecretStr | None = None
    scope: str | None = None
    token_file: Path | None = None
    aws_region: str | None = Field(None, pattern=r"^[a-z0-9-]+$")
    extensions: dict[_ExtensionName, _ExtensionValue] = Field(default_factory=dict)
    """Sent with the token, such as Confluent Cloud's `logicalCluster` and `identityPoolId`."""
