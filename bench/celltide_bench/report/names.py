"""Shortens long cell names, such as distinguished names, to the parts that tell the cells apart."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

SHORT_NAME = 16  # characters; a name this long fits on one line of a table at a desktop's width
_MOST_PARTS = 16  # a name with more is not taken apart, which bounds the search
_BETWEEN_PARTS = re.compile(r"\s*[,/]\s*")  # 3GPP and Huawei write commas, and Nokia writes slashes
_UP_TO_A_WORD = re.compile(r".*[\W_]")


class _Part(NamedTuple):
    """One part of a name, such as `MeContext=North1`. Its key ends with the equals sign, or is empty."""

    key: str
    value: str


def short_names(cells: Sequence[str]) -> list[str]:
    """Returns a name for each cell, of which no two are alike.

    That is the values of the telling parts, as in `North1/3`. Where those are alike in names of two kinds, such as an
    LTE cell's and an NR cell's, they keep their keys. The whole name is the last resort.
    """
    if all(len(cell) <= SHORT_NAME for cell in cells):
        return list(cells)
    telling_parts = _telling_parts(cells)
    values = [_values_of(parts) for parts in telling_parts]
    with_keys = [",".join(part.key + part.value for part in parts) for parts in telling_parts]
    names = _replace_unclear(values, with_keys)
    names = _replace_unclear(names, cells)
    if len(set(names)) < len(names):  # one cell's whole name is another's short name
        return list(cells)
    return _without_shared_beginning(names)


def _values_of(parts: list[_Part]) -> str:
    """A number alone would not read as a name, so it keeps its key."""
    values = "/".join(part.value for part in parts)
    return parts[0].key + values if values.isdigit() else values


def _is_distinguished_name(texts: list[str]) -> bool:
    """A plain name may hold one comma or slash, as in `Market/2`, so two parts count only if both have keys."""
    if len(texts) > 2:
        return len(texts) <= _MOST_PARTS
    return all("=" in text for text in texts)


def _parts_of(cell: str) -> list[_Part]:
    texts = _BETWEEN_PARTS.split(cell)
    if not _is_distinguished_name(texts):
        return [_Part("", cell)]
    parts = []
    for text in texts:
        key, equals_sign, value = text.rpartition("=")
        parts.append(_Part(key + equals_sign, value))
    return parts


def _telling_parts(cells: Sequence[str]) -> list[list[_Part]]:
    """Returns each name's parts that set it apart from the names of its kind, which are those with the same keys."""
    all_parts = [_parts_of(cell) for cell in cells]
    kinds = [tuple(part.key for part in parts) for parts in all_parts]
    names_by_kind = defaultdict(list)
    for kind, parts in zip(kinds, all_parts, strict=True):
        names_by_kind[kind].append(parts)
    places_by_kind = {kind: _telling_places(names) for kind, names in names_by_kind.items()}
    return [[parts[place] for place in places_by_kind[kind]] for kind, parts in zip(kinds, all_parts, strict=True)]


def _telling_places(names: list[list[_Part]]) -> list[int]:
    """Takes the place that tells the most names apart, and then the next, for as long as that helps.

    Of equally good places it takes the last, which is the nearest to the cell itself.
    """

    def count_distinct(places: list[int]) -> int:
        return len({tuple(parts[place] for place in places) for parts in names})

    from_the_last = range(len(names[0]) - 1, -1, -1)
    chosen: list[int] = []
    while True:
        best = max(from_the_last, key=lambda place: count_distinct([*chosen, place]))
        if chosen and count_distinct([*chosen, best]) == count_distinct(chosen):
            return sorted(chosen)
        chosen.append(best)


def _replace_unclear(names: Sequence[str], longer_names: Sequence[str]) -> list[str]:
    """A name that is empty, or that several cells have, gives way to the longer one."""
    counts = Counter(names)
    return [name if name and counts[name] == 1 else longer for name, longer in zip(names, longer_names, strict=True)]


def _without_shared_beginning(names: list[str]) -> list[str]:
    """If the names are still long, an ellipsis takes the place of the whole words that they all begin with."""
    if len(names) < 2 or all(len(name) <= SHORT_NAME for name in names):
        return names
    shared_words = _UP_TO_A_WORD.match(os.path.commonprefix(names))  # noqa: RUF071 (these are not paths)
    if shared_words is None:
        return names
    return [f"…{name[shared_words.end() :]}" for name in names]
