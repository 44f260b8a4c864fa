"""Who may reach the service: the address that it listens on, and the token that it asks for."""

import codecs
import ipaddress
from pathlib import Path
from typing import NamedTuple

from celltide.errors import CelltideError, FileError, quoted

MIN_TOKEN = 16  # characters
MAX_TOKEN = 1024
_TOKEN_FILE_SLACK = 8  # bytes, for a byte order mark and a line ending
_VISIBLE_ASCII = range(ord("!"), ord("~") + 1)
_PORTS = range(1 << 16)


class Address(NamedTuple):
    host: str
    port: int


def read_token(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TOKEN + _TOKEN_FILE_SLACK)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}.") from None
    token = content.removeprefix(codecs.BOM_UTF8).strip()
    if not MIN_TOKEN <= len(token) <= MAX_TOKEN or not all(byte in _VISIBLE_ASCII for byte in token):
        raise FileError(path, f"a token is one line of {MIN_TOKEN} to {MAX_TOKEN} ASCII characters with no space.")
    return token


def address_of(listen: str, has_token: bool) -> Address:
    """Parses --listen. Any address but loopback needs a token."""
    host, _, port = listen.rpartition(":")
    try:
        address = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
        if int(port) not in _PORTS:
            raise ValueError
    except ValueError:
        problem = f"--listen takes an IP address and a port, as in 127.0.0.1:8080; not {quoted(listen)}."
        raise CelltideError(problem) from None
    if not address.is_loopback and not has_token:
        problem = f"{address} is not a loopback address, so other machines could reach it. Pass --token-file."
        raise CelltideError(problem)
    return Address(str(address), int(port))
