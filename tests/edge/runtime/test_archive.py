"""Bundles that were unpacked and zipped again."""

import json
import zipfile

import numpy as np
import pytest

import celltide
from celltide.runtime.starter import STARTER
from making import ORIGIN, waves

CLUTTER = ["{}probe/", "{}.DS_Store", "__MACOSX/", "__MACOSX/{}._manifest.json", "{}._model.onnx"]


def repacked(path, folder="", extra=(), without="", compression=zipfile.ZIP_DEFLATED, slash="/"):
    with zipfile.ZipFile(STARTER) as old, zipfile.ZipFile(path, "w", compression, compresslevel=1) as new:
        for name in extra:
            new.writestr(name.format(folder), b"")
        for name in sorted(set(old.namelist()) - {without}):
            new.writestr((folder + name).replace("/", slash), old.read(name))
    return path


@pytest.mark.parametrize(("folder", "slash"), [("", "/"), ("./", "/"), ("models/north/", "/"), ("north/", "\\")])
def test_a_repacked_bundle_is_the_same_model(cli, tmp_path, folder, slash):
    path = repacked(tmp_path / "again.zip", folder, CLUTTER, slash=slash)
    model, original = celltide.load(path, step="1h"), celltide.load(step="1h")
    np.testing.assert_array_equal(model.predict(waves(2, 400), ORIGIN), original.predict(waves(2, 400), ORIGIN))
    assert json.loads(cli("inspect", path, "--json").out)["fingerprint"] == original.fingerprint


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"extra": ["{}notes.txt"]}, "added or removed: 'notes.txt'"),
        ({"without": "model.plan"}, "added or removed: 'model.plan'"),
        ({"without": "manifest.json"}, "holds no manifest.json"),
        ({"without": "manifest.json", "extra": ["north.ctide"]}, "zip around 'north.ctide'. Unzip"),
        ({"extra": ["south/manifest.json"]}, "several bundles"),
        ({"compression": zipfile.ZIP_BZIP2}, "compression other than deflate"),
    ],
)
def test_a_zip_that_is_no_bundle_gets_its_true_reason(tmp_path, changes, message):
    with pytest.raises(celltide.CelltideError, match=message):
        celltide.load(repacked(tmp_path / "again.ctide", "north/", **changes), step="1h")
