"""The built-in model, for a box that has no bundle of its own yet."""

from pathlib import Path

from celltide.runtime.bundle import Bundle

FOLDER = Path(__file__).with_name("starters")
STARTER = FOLDER / "starter.ctide"
STARTER_NOTICE = "no --bundle: using the built-in starter model, which was trained on simulated traffic alone."


def starter_bundle(step: int) -> Bundle:
    """The starter, set to a step of so many seconds."""
    return Bundle(STARTER).adapt(step)


def bundle_or_starter(path: Path) -> Path:
    """The path itself, or the starter's if it is the word `starter` and no file has that name."""
    return STARTER if path == Path("starter") and not path.is_file() else path
