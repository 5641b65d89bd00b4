"""Green Button (ESPI) XML. Its entries refer to each other in any order, so readings wait on disk for the rest."""

import io
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import date, datetime, tzinfo
from decimal import Decimal
from functools import lru_cache
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from riderflow.amounts import EXACT
from riderflow.dates import DAY, month_end
from riderflow.errors import Refused
from riderflow.files.intervals import DAY_SECONDS, Interval
from riderflow.files.intervals_csv import NotElectricity
from riderflow.files.sources import ReadOptions, Source

MAX_XML_BYTES = 2 * 2**30
MAX_DEPTH = 32
_EPOCH = date(1970, 1, 1)
_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock", "LocalTimeParameters")
_SERVICES = {"1": "gas", "2": "water"}
_COMMODITIES = {"7": "gas", "8": "gas", "9": "water", "10": "water", "11": "water"}
_UNITS = {"169": "gas", "119": "gas", "128": "water", "38": "demand"}
_FLOWS = {"19": "reverse flow", "4": "net flow"}
_ESTIMATED = {"8", "9", "12"}  # by reference day, by interpolation, projected


@dataclass
class _Entry:
    kind: str = ""
    id: str = ""
    own: str = ""
    up: str = ""
    related: list[str] = field(default_factory=list)
    values: dict[str, str] = field(default_factory=dict)


def _integer(text: str | None, what: str) -> int:
    if not re.fullmatch(r"[+-]?[0-9]{1,15}", text or ""):
        raise Refused(f"{what} is {(text or 'missing')[:40]}, not a whole number")
    return int(text or 0)


def _scan(source: Source, spool: sqlite3.Connection) -> list[_Entry]:
    entries, path, reading, count = [_Entry()], list[Element](), dict[str, str](), 0
    for step, element in iterparse(io.BufferedReader(source), ("start", "end"), forbid_dtd=True):
        tag = element.tag.rpartition("}")[2]
        if step == "start":
            path.append(element)
            if len(path) > MAX_DEPTH or source.bytes_read > MAX_XML_BYTES:
                raise Refused(f"it is past a limit: {MAX_DEPTH} levels of nesting, or 2 GiB")
            if tag == "entry":
                entries.append(_Entry())
            elif tag in _KINDS:
                entries[-1].kind = entries[-1].kind or tag
            elif tag == "IntervalReading":
                reading = {}
            continue
        entry, text = entries[-1], (element.text or "").strip()
        if tag == "IntervalReading":
            count += 1
            numbers = [_integer(reading.get(name), f"{name} of IntervalReading {count}") for name in ("start", "value")]
            row = (len(entries) - 1, count, *numbers, reading.get("duration"), reading.get("quality") in _ESTIMATED)
            spool.execute("INSERT INTO readings VALUES (?,?,?,?,?,?)", row)
        elif tag == "link":
            relation, target = element.get("rel"), element.get("href", "").rstrip("/")
            entry.own = target if relation == "self" else entry.own
            entry.up = target if relation == "up" else entry.up
            entry.related += [target] * (relation == "related")
        elif tag == "id":
            entry.id = text
        elif entry.kind == "IntervalBlock":
            reading[tag] = text
        elif entry.kind and tag != "title":  # a title can be a home address
            entry.values[tag] = text
        path.pop()
        if path:
            path[-1].remove(element)
    return entries


class _Links:
    def __init__(self, entries: list[_Entry]) -> None:
        self.of_kind = {kind: [entry for entry in entries if entry.kind == kind] for kind in _KINDS}
        self._by_link = {(e.kind, link): e for e in entries for link in e.related}
        self._by_own = {(entry.kind, entry.own): entry for entry in entries if entry.own}

    def find(self, entry: _Entry | None, kind: str) -> _Entry | None:
        """The entry of `kind` that this one names, belongs to or lies under; else the only one."""
        if entry:
            above = [entry.own.rsplit("/", steps)[0] for steps in (1, 2)]
            options = [self._by_own.get((kind, link)) for link in (*entry.related, *above)]
            options += [self._by_link.get((kind, link)) for link in (entry.up, entry.own, above[0])]
            if found := next(filter(None, options), None):
                return found
        return self.of_kind[kind][0] if len(self.of_kind[kind]) == 1 else None


def _not_consumption(point: _Entry | None, kind: dict[str, str]) -> str | None:
    service = point.values.get("kind", "0") if point else "0"
    if service != "0":
        return _SERVICES.get(service, f"service kind {service}")
    if other := _COMMODITIES.get(kind.get("commodity", "")):
        return other
    if (unit := kind.get("uom", "unstated")) != "72":
        return _UNITS.get(unit, f"unit {unit}")
    if (flow := kind.get("flowDirection", "1")) not in ("0", "1"):
        return _FLOWS.get(flow, f"flow direction {flow}")
    return "register totals" if kind.get("accumulationBehaviour") in ("1", "2", "3", "9") else None


@lru_cache(256)
def _change_of_clocks(rule: str, year: int) -> int | None:
    """ESPI's DstRuleType as local seconds since the epoch: month, operator, day, weekday, hour, seconds."""
    bits = int(rule, 16)
    if bits in (0, 0xFFFFFFFF):
        return None
    month, operator, number, weekday = bits >> 28, bits >> 25 & 7, bits >> 20 & 31, bits >> 17 & 7
    day = date(year, month, number if operator < 2 else 1)
    if operator == 7:
        day = month_end(day) - DAY * 6
    if operator:
        day += DAY * ((weekday - day.isoweekday()) % 7 + (7 * (operator - 2) if 2 <= operator < 7 else 0))
    return (day - _EPOCH).days * DAY_SECONDS + (bits >> 12 & 31) * 3600 + (bits & 4095)


class _Clock:
    def __init__(self, stated: _Entry | None, zone: tzinfo) -> None:
        self.stated, self.zone = stated.values if stated else None, zone

    def offset(self, moment: int) -> int:
        if self.stated is None:
            offset = datetime.fromtimestamp(moment, self.zone).utcoffset()
            return int(offset.total_seconds()) if offset else 0
        standard, shift = int(self.stated["tzOffset"]), int(self.stated.get("dstOffset", 0))
        year = (_EPOCH + DAY * ((moment + standard) // DAY_SECONDS)).year
        start, end = (_change_of_clocks(self.stated.get(name, "0"), year) for name in ("dstStartRule", "dstEndRule"))
        return standard + (shift if start and end and start <= moment + standard < end - shift else 0)

    def midnight(self, day: int) -> int:
        local = day * DAY_SECONDS
        return local - self.offset(local - self.offset(local))


def intervals(source: Source, zone: tzinfo, options: ReadOptions) -> Iterator[Interval]:
    with closing(sqlite3.connect("")) as spool:
        spool.execute("CREATE TABLE readings (block, number, start, value, duration, estimated)")
        try:
            yield from _resolved(source.name, _scan(source, spool), spool, zone, options)
        except DefusedXmlException:
            raise Refused(f"{source.name} declares a DTD or entities, which Green Button never does") from None
        except (ParseError, LookupError) as error:
            raise Refused(f"{source.name} is not well-formed Green Button XML: {error}") from None
        except NotElectricity:
            raise
        except Refused as why:
            raise Refused(f"{source.name}: {why}") from None
        except (ValueError, OverflowError, OSError) as error:
            raise Refused(
                f"{source.name}: its encoding, a time or its LocalTimeParameters are wrong: {error}"
            ) from None


def _resolved(
    name: str, entries: list[_Entry], spool: sqlite3.Connection, zone: tzinfo, options: ReadOptions
) -> Iterator[Interval]:
    links, others, found, last_block = _Links(entries), set[str](), False, None
    for block, number, start, value, duration, estimated in spool.execute("SELECT * FROM readings"):
        if block != last_block:
            last_block, meter = block, links.find(entries[block], "MeterReading")
            kind, point = links.find(meter, "ReadingType"), links.find(meter, "UsagePoint")
            if kind is None or (point is None and links.of_kind["UsagePoint"]):
                raise Refused(f"IntervalReading {number} is linked to no ReadingType or no UsagePoint")
            other, clock = (
                _not_consumption(point, kind.values),
                _Clock(links.find(point, "LocalTimeParameters"), zone),
            )
            power = _integer(kind.values.get("powerOfTenMultiplier", "0"), "powerOfTenMultiplier")
            premise = (point.id.removeprefix("urn:uuid:") or point.own.rpartition("/")[2]) if point else ""
        if other:
            others.add(other)
            continue
        assert kind
        seconds = _integer(duration or kind.values.get("intervalLength"), f"duration of IntervalReading {number}")
        if not 0 < seconds <= DAY_SECONDS + 3600:
            raise Refused(f"IntervalReading {number} lasts {seconds} seconds. Download intervals of a day or less")
        if value < 0 or abs(power) > 12 or not 0 <= start < 2**34:
            raise Refused(f"IntervalReading {number} has a negative value, or a start or multiplier out of range")
        day = (start + clock.offset(start)) // DAY_SECONDS
        midnight, found = clock.midnight(day), True
        yield Interval(
            premise,
            _EPOCH.toordinal() + day,
            clock.midnight(day + 1) - midnight,
            start - midnight,
            seconds,
            f"{EXACT.scaleb(Decimal(value), power - 3):f}",
            estimated,
            "",
            meter.own if meter else "",
            f"{name}, IntervalReading {number}",
        )
    if not found:
        what = " and ".join(sorted(others))
        raise NotElectricity(
            f"{name}: this is {what}, not electricity consumed" if what else f"{name} has no IntervalReading"
        )
    for other in sorted(others):
        options.note(f"{name}: readings of {other} are left out")
