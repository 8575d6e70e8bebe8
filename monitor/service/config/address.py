"""Where a server listens."""

import socket
from collections.abc import Mapping
from typing import NamedTuple
from urllib.parse import urlsplit

LOOPBACK = "127.0.0.1"
MQTT_PORT, MQTTS_PORT = 1883, 8883


class Address(NamedTuple):
    """A host and a TCP port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def listen(self) -> socket.socket:
        """Raises OSError."""
        return socket.create_server(self, family=socket.AF_INET6 if ":" in self.host else socket.AF_INET)


def parse_address(text: str, default_port: int | None = None) -> Address | None:
    """The address in `HOST:PORT`, or None if the text is anything else.

    >>> parse_address("[::1]:9464"), parse_address("broker", 1883), parse_address("broker:http")
    (Address(host='::1', port=9464), Address(host='broker', port=1883), None)
    """
    try:
        parts = urlsplit(f"//{text}")
        host, port = parts.hostname, default_port if parts.port is None else parts.port
        (host or "").encode("idna")  # The resolver would raise this later, on the network thread.
    except ValueError:
        return None
    if not host or not port or parts.netloc != text or "@" in text or " " in text:
        return None
    return Address(host, port)


def parse_broker(url: str) -> Address:
    """The address in an MQTT URL. Raises ValueError, which does not repeat the URL, as it may hold a password.

    >>> parse_broker("mqtt://broker/")
    Address(host='broker', port=1883)
    """
    if "@" in url:
        raise ValueError("a user name or password is not supported")
    if not (parsed := parse_url(url, {"mqtt": MQTT_PORT})):
        raise ValueError(f'must be mqtt://HOST or mqtt://HOST:PORT, such as "mqtt://{LOOPBACK}:{MQTT_PORT}"')
    return parsed[1]


def parse_url(url: str, default_ports: Mapping[str, int | None]) -> tuple[str, Address] | None:
    """The scheme, which is one of `default_ports`, and the address; or None if the URL is anything else.

    >>> parse_url("MQTTS://broker/", {"mqtts": 8883})
    ('mqtts', Address(host='broker', port=8883))
    """
    scheme, _, rest = url.strip().partition("://")
    scheme = scheme.lower()
    address = parse_address(rest.removesuffix("/"), default_ports[scheme]) if scheme in default_ports else None
    return (scheme, address) if address else None


def free_addresses(count: int) -> list[Address]:
    """Distinct loopback addresses that nothing listens on just now."""
    probes = [socket.create_server((LOOPBACK, 0)) for _ in range(count)]
    addresses = [Address(*probe.getsockname()) for probe in probes]
    for probe in probes:
        probe.close()
    return addresses
