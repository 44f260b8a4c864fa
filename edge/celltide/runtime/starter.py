"""The built-in model, for a box that has no bundle of its own yet."""

from pathlib import Path

from celltide.runtime.bundle import Bundle

FOLDER = Path(__file__).with_name("starters")
STARTER = FOLDER / "starter.ctide"
STARTER_NOTICE = "no --bundle: using the built-in starter model, which was trained on simulated traffic alone."


def starter_bundle(step: int) -> Bundle:
    """The starter, set to a step of so many seconds."""
    return Bundle(STARTER).adapt(step)
