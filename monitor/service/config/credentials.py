"""What the daemon proves itself with, and what it asks of others. No message from here repeats a secret."""

import codecs
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from monitor.ingest.validation import has_controls

PASSWORD_VARIABLE = "GRIDMON_MQTT_PASSWORD"
TOKEN_VARIABLE = "GRIDMON_HTTP_TOKEN"
ADMIN_TOKEN_VARIABLE = "GRIDMON_HTTP_ADMIN_TOKEN"
MAX_SECRET_BYTES = 16 << 10
"""Room for a signed web token, and within MQTT's 64 kB for a password."""


@dataclass(frozen=True)
class Secret:
    """A password or a token. Printed, it shows only where it came from."""

    value: str = field(repr=False)
    origin: str


@dataclass(frozen=True, kw_only=True)
class Tls:
    """Whom to trust, the system's authorities by default, and the daemon's own certificate, if it has one."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def context(self) -> ssl.SSLContext:
        """Verifies the broker's certificate and name. Raises ValueError if a file is not what it should be."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise ValueError(f"ca_file {self.ca_file} {_fault(error, 'a certificate in PEM form')}") from error
        if self.cert_file:
            files = f"cert_file {self.cert_file}" + (f" with key_file {self.key_file}" if self.key_file else "")
            try:
                context.load_cert_chain(self.cert_file, self.key_file, _no_passphrase)
            except OSError as error:
                raise ValueError(f"{files} {_fault(error, 'a certificate and its own key in PEM form')}") from error
        return context


def _fault(error: OSError, wanted: str) -> str:
    return f"is not {wanted}" if isinstance(error, ssl.SSLError) else f"cannot be read: {error.strerror}"


def _no_passphrase() -> NoReturn:
    """OpenSSL would ask at the terminal, and a service would hang."""
    raise ValueError("the key is encrypted; give one without a passphrase")


def read_secret(file: Path | None, variable: str) -> Secret | None:
    """The secret in the file, or else in the environment, without a final line end. Raises ValueError."""
    if file is None and variable not in os.environ:
        return None
    origin = str(file or variable)
    try:
        content = _head(file) if file else os.fsencode(os.environ[variable])
    except OSError as error:
        # Without the path: it may be the secret itself, written where its file's name belongs.
        raise ValueError(f"the file cannot be read: {error.strerror}") from None
    if len(content) > MAX_SECRET_BYTES:
        raise ValueError(f"{origin} is longer than {MAX_SECRET_BYTES >> 10} KiB")
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        value = content.decode(encoding).rstrip("\r\n")
    except UnicodeDecodeError:
        raise ValueError(f"{origin} is not UTF-8") from None
    if not value or has_controls(value):
        raise ValueError(f"{origin} must hold one line of text" if value else f"{origin} is empty")
    return Secret(value, origin)


def _head(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(MAX_SECRET_BYTES + 1)
