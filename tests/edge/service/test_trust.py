"""--trust, with keys and signatures that openssl made."""

import contextlib
import shutil
import subprocess
from types import SimpleNamespace

import pytest

from celltide.errors import CelltideError
from celltide.runtime.bundle import Bundle
from celltide.runtime.loading import open_model
from celltide.runtime.starter import starter_bundle
from celltide.service.models import Slot
from celltide.service.state import State
from celltide.service.trust import Trust
from making import resealed, saved
from marks import needs

pytestmark = needs("openssl")


def openssl(*words):
    subprocess.run(["openssl", *map(str, words)], check=True, capture_output=True)


@pytest.fixture
def site(tmp_path):
    """Two keys, two signed releases of a model, and a box that has the first."""
    for key in ("ours", "theirs"):
        openssl("genpkey", "-algorithm", "ed25519", "-out", tmp_path / f"{key}.key")
        openssl("pkey", "-in", tmp_path / f"{key}.key", "-pubout", "-out", tmp_path / f"{key}.pem")

    def release(name, key="ours"):
        bundle = saved(tmp_path / f"{name}.ctide", resealed(starter_bundle(3600).path, scores={"release": name}))
        signature = tmp_path / f"{name}.ctide.sig"
        openssl("pkeyutl", "-sign", "-rawin", "-inkey", tmp_path / f"{key}.key", "-in", bundle, "-out", signature)
        return SimpleNamespace(bundle=bundle, signature=signature, hash=Bundle(bundle).fingerprint)

    def start(*keys):
        trust = Trust([tmp_path / f"{key}.pem" for key in keys]) if keys else None
        slot = Slot(served.bundle, state, open_model, trust)
        slot.keep()
        return slot

    served = release("city")
    with contextlib.closing(State(tmp_path / "state")) as state:
        yield SimpleNamespace(served=served, release=release, start=start)


def serving(slot):
    for _ in range(2):
        slot.poll(lambda model: None)
    return slot.model.fingerprint


@pytest.mark.parametrize("order", [("bundle", "signature"), ("signature", "bundle")])
def test_the_old_model_serves_until_both_files_are_copied(site, order):
    slot = site.start("ours")
    new = site.release("new")
    first, second = order
    shutil.copy(getattr(new, first), getattr(site.served, first))
    assert serving(slot) == site.served.hash
    slot = site.start("ours")
    assert (serving(slot), slot.refused) == (site.served.hash, True)
    shutil.copy(getattr(new, second), getattr(site.served, second))
    assert (serving(slot), slot.refused) == (new.hash, False)


def test_an_unsigned_altered_or_foreign_bundle_leaves_the_last_good_one(site, caplog):
    slot = site.start("ours")
    foreign = site.release("foreign", key="theirs")
    for spoil, why in (
        (lambda: site.served.bundle.write_bytes(site.served.bundle.read_bytes() + b"\0"), "altered"),
        (lambda: site.served.signature.write_text("c2lnbmVk"), "64 raw bytes"),
        (site.served.signature.unlink, "not signed"),
        (lambda: shutil.copy(foreign.bundle, site.served.bundle), "not signed"),
        (lambda: shutil.copy(foreign.signature, site.served.signature), "another key"),
    ):
        caplog.clear()
        spoil()
        assert serving(slot) == site.served.hash
        assert why in caplog.text
    assert serving(site.start("ours", "theirs")) == foreign.hash


def test_the_states_copy_must_be_signed_too(site):
    site.start("ours")
    with pytest.raises(CelltideError, match="another key"):
        site.start("theirs")
    shutil.copy(site.release("new").bundle, site.served.bundle)
    site.start()
    with pytest.raises(CelltideError, match="altered"):
        site.start("ours")


def test_a_wrong_kind_of_key_is_explained(site, tmp_path, cli):
    openssl("genpkey", "-algorithm", "ed448", "-out", tmp_path / "other.key")
    openssl("pkey", "-in", tmp_path / "other.key", "-pubout", "-out", tmp_path / "other.pem")
    site.served.signature.unlink()
    flags = ["--watch", tmp_path, "--state", tmp_path / "s", "--listen", "127.0.0.1:0", "--bundle", site.served.bundle]
    for name, why in (
        ("ours.key", "private key"),
        ("other.pem", "not an Ed25519"),
        ("city.ctide", "not a public key"),
        ("none.pem", "cannot be read"),
        ("ours.pem", "not signed"),
    ):
        assert why in cli("serve", *flags, "--trust", tmp_path / name, code=2).err
