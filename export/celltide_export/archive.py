"""Writes a bundle's bytes. The same members give the same bytes."""

import hashlib
import io
import json
import zipfile

import numpy as np

from celltide.arrays import Array
from celltide.runtime.bundle import FORMAT_VERSION, PLANS, fingerprint
from celltide.runtime.manifest import Manifest

_FIXED_TIME = (1980, 1, 1, 0, 0, 0)  # the earliest that a zip can hold
_FILE_MODE = 0o644 << 16  # a zip keeps Unix permissions in the upper half of a word


def array_members(folder: str, arrays: dict[str, Array]) -> dict[str, bytes]:
    """Each array as a .npy file in a folder of the bundle."""
    members = {}
    for name, array in arrays.items():
        file = io.BytesIO()
        np.save(file, array, allow_pickle=False)
        members[f"{folder}/{name}.npy"] = file.getvalue()
    return members


def _manifest_file(manifest: Manifest, members: dict[str, bytes]) -> bytes:
    hashes = {name: hashlib.sha256(data).hexdigest() for name, data in members.items()}
    fields = {"format_version": FORMAT_VERSION, **manifest.to_json(), "sha256": hashes}
    fields = json.loads(json.dumps(fields))  # the fingerprint is of the fields as a reader will find them
    fields["fingerprint"] = fingerprint(fields)
    return json.dumps(fields, indent=1).encode()


def archive(manifest: Manifest, members: dict[str, bytes]) -> bytes:
    """A zip of the members, after a manifest that holds their hashes."""
    files = {"manifest.json": _manifest_file(manifest, members), **members}
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as bundle:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name, _FIXED_TIME)
            entry.external_attr = _FILE_MODE
            # The C library reads a plan where it lies.
            compression = zipfile.ZIP_STORED if name in PLANS.values() else zipfile.ZIP_DEFLATED
            bundle.writestr(entry, data, compression)
    return output.getvalue()
