"""The entries of a Green Button (ESPI) feed, and the links between them.

Entries refer to each other in any order, so readings wait on disk until the whole feed has been read.
"""

import io
import re
from bisect import bisect
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple
from xml.etree.ElementTree import Element

from defusedxml.ElementTree import iterparse

from riderflow.errors import Refused
from riderflow.files.sources import Source
from riderflow.store.spool import Spool

MAX_XML_BYTES = 2 * 2**30
MAX_DEPTH = 32
SUMMARIES = ("UsageSummary", "ElectricPowerUsageSummary")
_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock", "LocalTimeParameters", *SUMMARIES)
_OF_A_BILL = ("billingPeriod", "overallConsumptionLastPeriod")


@dataclass
class AtomEntry:
    number: int
    kind: str = ""
    id: str = ""
    own: str = ""
    up: str = ""
    updated: str = ""
    related: list[str] = field(default_factory=list)
    values: dict[str, str] = field(default_factory=dict)
    blocks_before: int = 0


class Reading(NamedTuple):
    """An IntervalReading, as written."""

    entry: int
    number: int
    block: int
    place_in_block: int
    block_start: str
    block_duration: str
    start: str
    duration: str
    value: str
    qualities: str  # joined by |


class _Block(NamedTuple):
    """The links of an entry of IntervalBlocks."""

    entry: int
    own: str
    up: str
    related: str
    updated: str


def whole_number(text: str | None, what: str) -> int:
    if not (found := re.fullmatch(r"([+-]?[0-9]{1,15})(\.0*)?", text or "")):
        raise Refused(f"{what} is {(text or 'missing')[:40]}, not a whole number")
    return int(found[1])


class Feed:
    def __init__(self, source: Source, readings: Spool[Reading], blocks: Spool[_Block]) -> None:
        self.updated, self.by_order = "", False
        self.of_kind: dict[str, list[AtomEntry]] = {kind: [] for kind in _KINDS}
        self._readings, self._blocks = readings, blocks
        readings.extend(self._scan(source))
        self._by_own: dict[tuple[str, str], list[AtomEntry]] = defaultdict(list)
        self._by_related: dict[tuple[str, str], list[AtomEntry]] = defaultdict(list)
        for entry in (entry for entries in self.of_kind.values() for entry in entries):
            if entry.own:
                self._by_own[entry.kind, entry.own].append(entry)
            for link in set(entry.related):
                self._by_related[entry.kind, link].append(entry)

    @staticmethod
    def spools() -> tuple[Spool[Reading], Spool[_Block]]:
        return Spool(Reading), Spool(_Block)

    def _scan(self, source: Source) -> Iterator[Reading]:
        entry, path, tags = AtomEntry(0), list[Element](), list[str]()
        reading, block, qualities = dict[str, str](), dict[str, str](), list[str]()
        count = blocks = in_block = 0
        for step, element in iterparse(io.BufferedReader(source), ("start", "end"), forbid_dtd=True):
            tag = element.tag.rpartition("}")[2]
            if step == "start":
                path.append(element)
                tags.append(tag)
                if len(path) > MAX_DEPTH or source.bytes_read > MAX_XML_BYTES:
                    raise Refused(f"it is past a limit: {MAX_DEPTH} levels of nesting, or 2 GiB")
                if tag == "entry":
                    self._keep(entry)
                    entry = AtomEntry(entry.number + 1, blocks_before=blocks)
                elif tag in _KINDS:
                    entry.kind = entry.kind or tag
                    if tag == "IntervalBlock":
                        blocks, block, in_block = blocks + 1, {}, 0
                elif tag == "IntervalReading":
                    reading, qualities = {}, []
                continue
            path.pop()
            tags.pop()
            text, parent = (element.text or "").strip(), tags[-1] if tags else ""
            if tag == "IntervalReading":
                count, in_block = count + 1, in_block + 1
                given = [each.get(name, "") for each in (block, reading) for name in ("start", "duration")]
                yield Reading._make(
                    [entry.number, count, blocks, in_block - 1, *given, reading.get("value", ""), "|".join(qualities)]
                )
            elif tag == "link" and parent == "entry":
                relation, target = element.get("rel"), element.get("href", "").strip().rstrip("/")
                entry.own = target if relation == "self" else entry.own
                entry.up = target if relation == "up" else entry.up
                if relation == "related":
                    entry.related.append(target)
            elif tag == "updated" and parent == "feed":
                self.updated = text
            elif tag in ("id", "updated") and parent == "entry":
                setattr(entry, tag, text)
            elif entry.kind == "IntervalBlock":
                if tag in ("quality", "ReadingQuality") and text:
                    qualities.append(text)
                (block if parent == "interval" else reading)[tag] = text
            elif entry.kind in SUMMARIES:
                if parent in _OF_A_BILL or tag in ("qualityOfReading", "commodity"):
                    entry.values[tag] = text
            elif entry.kind and tag != "title" and parent not in ("entry", "ServiceDeliveryPoint"):
                entry.values.setdefault(tag, text)  # a title or a delivery point's name can be a home address
            if path:
                path[-1].remove(element)
        self._keep(entry)

    def _keep(self, entry: AtomEntry) -> None:
        if entry.kind == "IntervalBlock":
            self._blocks.extend([_Block(entry.number, entry.own, entry.up, " ".join(entry.related), entry.updated)])
        elif entry.kind:
            self.of_kind[entry.kind].append(entry)

    def blocks(self) -> Iterator[tuple[AtomEntry, Iterator[Reading]]]:
        links = self._blocks.sorted_by()
        for number, readings in groupby(self._readings.sorted_by(), key=attrgetter("entry")):
            if (block := next((each for each in links if each.entry == number), None)) is None:
                raise Refused(f"the readings of entry {number} are in no IntervalBlock")
            yield (
                AtomEntry(number, "IntervalBlock", "", block.own, block.up, block.updated, block.related.split()),
                readings,
            )

    def sharing_link(self, entry: AtomEntry) -> list[AtomEntry]:
        return self._by_own.get((entry.kind, entry.own)) or [entry]

    def find(self, entry: AtomEntry | None, kind: str) -> AtomEntry | None:
        """The entry of `kind` that this one names, belongs to or lies under; else the only one."""
        if entry:
            above = [entry.own.rsplit("/", steps)[0] for steps in (1, 2)]
            options = [self._by_own.get((kind, link)) for link in (*entry.related, *above, entry.up.rpartition("/")[0])]
            options += [self._by_related.get((kind, link)) for link in (entry.up, entry.own, above[0])]
            if found := next(filter(None, options), None):
                return found[0] if len(found) == 1 else self._by_order(entry, found)
        return self.of_kind[kind][0] if len(self.of_kind[kind]) == 1 else None

    def _by_order(self, entry: AtomEntry, sharing: list[AtomEntry]) -> AtomEntry:
        """Of several entries with one link, the one that this one's place in the feed points to."""
        first, last = sharing[0], sharing[-1]
        if self._alike(first, last) and all(self._alike(first, other) for other in sharing):
            return first
        self.by_order = True
        twins = self.sharing_link(entry) if entry.kind == "MeterReading" else []
        if first.kind == "ReadingType" and len(twins) == len(sharing):
            return sharing[bisect(twins, entry.number, key=attrgetter("number")) - 1]
        at = bisect(sharing, entry.number, key=attrgetter("number"))
        if at and first.blocks_before < last.blocks_before:
            return sharing[at - 1]
        raise Refused(
            f"{len(sharing)} different {first.kind} entries share the link {first.own[:200]}, "
            f"and their order does not tell which one entry {entry.number} belongs to"
        )

    def _alike(self, one: AtomEntry, other: AtomEntry) -> bool:
        if one.kind == "MeterReading":
            types = [each for link in one.related for each in self._by_own.get(("ReadingType", link), ())]
            return one.related == other.related and all(each.values == types[0].values for each in types)
        return one.values == other.values and (one.kind != "UsagePoint" or one.id == other.id)
