"""--trust: a bundle is served only if the operator's Ed25519 key has signed its bytes."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from celltide.errors import FileError

_SIGNATURE_BYTES = 64
_MAX_KEY_BYTES = 1 << 14


class Trust:
    """The public keys in some PEM files. A signature by any of them counts, so that a key can be replaced."""

    def __init__(self, key_paths: Sequence[Path]) -> None:
        self._keys = [_read_key(path) for path in key_paths]

    @staticmethod
    def signature_path(bundle_path: Path) -> Path:
        return bundle_path.with_name(f"{bundle_path.name}.sig")

    def has_signed(self, data: bytes, signature: bytes) -> bool:
        for key in self._keys:
            with contextlib.suppress(InvalidSignature):
                key.verify(signature, data)
                return True
        return False

    def checked_signature(self, bundle_path: Path, data: bytes) -> bytes:
        """Returns the signature that lies beside a bundle, or raises an error if it is not a trusted one of `data`."""
        path = self.signature_path(bundle_path)
        command = f"openssl pkeyutl -sign -rawin -inkey PRIVATE.pem -in {bundle_path.name} -out {path.name}"
        if not path.is_file():
            raise FileError(bundle_path, f"it is not signed, and --trust asks for that. Make {path.name}: {command}")
        signature = _first_bytes(path, _SIGNATURE_BYTES + 1)
        if len(signature) != _SIGNATURE_BYTES:
            raise FileError(path, f"an Ed25519 signature is {_SIGNATURE_BYTES} raw bytes. Make it with: {command}")
        if not self.has_signed(data, signature):
            causes = "The bundle was altered, another key signed it, or only one of the two has been copied yet."
            raise FileError(bundle_path, f"{path.name} is not a trusted key's signature of it. {causes}")
        return signature


def _first_bytes(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}.") from None


def _read_key(path: Path) -> Ed25519PublicKey:
    pem = _first_bytes(path, _MAX_KEY_BYTES)
    way_out = "Make the key for --trust with: openssl pkey -in PRIVATE.pem -pubout -out KEY.pem"
    if b"PRIVATE KEY" in pem:
        raise FileError(path, f"this is a private key, which must not lie on the box. {way_out}")
    try:
        key = load_pem_public_key(pem)
    except (ValueError, UnsupportedAlgorithm):
        raise FileError(path, f"this is not a public key in PEM. {way_out}") from None
    if not isinstance(key, Ed25519PublicKey):
        raise FileError(path, "this is not an Ed25519 key. Make one with: openssl genpkey -algorithm ed25519")
    return key
