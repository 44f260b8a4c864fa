"""Names the cell of a database's series from its tags, which Prometheus calls labels."""

from typing import NamedTuple

from celltide.data.readers.assemble.cell_names import needs_its_site
from celltide.data.readers.options import ReadOptions
from celltide.data.readers.parse.kpi_expressions import key
from celltide.data.readers.recognise import vocabulary

MEASUREMENT = "_measurement"  # stands for a series' measurement among the names of its tags
_COLLECTOR_TAGS = ("host", "instance", "job")  # Telegraf and Prometheus add these, to say who collected a series


class Series(NamedTuple):
    measurement: str  # empty for Prometheus, which has none
    tags: tuple[tuple[str, str], ...]  # names and values, sorted by name

    def labels(self) -> dict[str, str]:
        """The tags and the measurement."""
        return {**dict(self.tags), MEASUREMENT: self.measurement}


def names_a_cell(tag: str) -> bool:
    """Whether a tag is called as a table's column of cells, sites or sectors is."""
    return any(vocabulary.named(pattern, tag) for pattern in (*vocabulary.CELL, vocabulary.SITE, vocabulary.PART))


def _flagged_tags(labels: dict[str, str], options: ReadOptions) -> list[str]:
    """The tags that --cell-column names. Raises KeyError with the name of one that the series lacks."""
    by_key = {key(tag): tag for tag in labels}
    tags = []
    for value in options.cell_column:
        for name in [value] if key(value) in by_key else value.split(","):
            if key(name) not in by_key:
                raise KeyError(name)
            tags.append(by_key[key(name)])
    return tags


def naming_tags(series: Series, options: ReadOptions) -> list[str]:
    """The tags whose values name the series' cell.

    They depend on this series alone, so that it has the same name in every file and post.
    """
    if options.cell_column == ("none",):
        return []
    if options.cell_column:
        return _flagged_tags(series.labels(), options)
    tags = dict(series.tags)
    sites = [tag for tag in tags if vocabulary.named(vocabulary.SITE, tag)]
    parts = [tag for tag in tags if vocabulary.named(vocabulary.PART, tag)]
    cells = [tag for pattern in vocabulary.CELL for tag in tags if vocabulary.named(pattern, tag)]
    if cells and not needs_its_site([(tags[cells[0]],)], 0):
        return cells[:1]
    if cells or sites:
        return [*sites, *cells[:1], *parts]
    describing = [tag for tag in tags if tag not in _COLLECTOR_TAGS] or [tag for tag in tags if tag != "job"]
    return describing or list(tags) or [MEASUREMENT]


def differing_tags(all_series: list[Series], cells: list[str]) -> list[str]:
    """The tags that tell apart series with the same cell. `cells` has each series' cell."""
    first_labels: dict[str, dict[str, str]] = {}
    differing: set[str] = set()
    for series, cell in zip(all_series, cells, strict=True):
        labels = series.labels()
        first = first_labels.setdefault(cell, labels)
        differing.update(tag for tag in {*labels, *first} if labels.get(tag) != first.get(tag))
    return sorted(differing.difference([*_COLLECTOR_TAGS, MEASUREMENT])) or sorted(differing)


def cell_name(series: Series, tags: list[str]) -> str:
    """The values of these tags, joined by slashes. It is empty if the series has none of them."""
    labels = series.labels()
    return "/".join(labels[tag] for tag in tags if labels.get(tag))
