"""A name as a field of a text table, where a spreadsheet must not run it as a formula."""

import re

_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # apostrophes count, so that a name that has one reads back unchanged
_SPACES = re.compile(r"[^\S\r\n]+")


def escape(name: str) -> str:
    """Puts an apostrophe before a name that a spreadsheet would run as a formula."""
    return "'" + name if _FORMULA.match(name) else name


def spaced(name: str) -> str:
    """Strips a name, and makes each run of white space inside it one space."""
    return _SPACES.sub(" ", name.strip())


def unescape(field: str) -> str:
    """The name in a field, without what protected it from a spreadsheet."""
    name = spaced(field)
    if name.startswith('="') and name.endswith('"') and len(name) > 3:  # how tools protect leading zeros
        return name[2:-1]
    if name.startswith("'") and _FORMULA.match(name):
        return name[1:]
    return name
