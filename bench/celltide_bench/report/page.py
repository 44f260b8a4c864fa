"""Puts the report's data, script and style into one file."""

import base64
import hashlib
import json
from importlib.resources import files
from string import Template
from typing import Any

from celltide.data.writing import plain


def _resource(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def page(content: dict[str, Any]) -> str:
    """The whole HTML file. Its security policy lets only the script with this digest run."""
    script = _resource("charts.js") + _resource("tables.js") + _resource("page.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # With no "<" in it, the data cannot end its element; and the script only ever sets text, never markup.
    data = json.dumps(plain(content), separators=(",", ":")).replace("<", "\\u003c")
    return Template(_resource("page.html")).substitute(
        style=_resource("page.css"), script=script, data=data, digest=digest
    )
