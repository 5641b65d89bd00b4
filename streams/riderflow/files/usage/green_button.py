"""Green Button feeds as intervals of electricity consumed."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from decimal import Decimal
from hashlib import sha256
from itertools import groupby
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

from defusedxml import DefusedXmlException

from riderflow.amounts import EXACT
from riderflow.errors import Refused
from riderflow.files.sources import ReadOptions, Source
from riderflow.files.usage import espi_codes
from riderflow.files.usage.espi_clock import EPOCH, Clock
from riderflow.files.usage.espi_codes import Energy
from riderflow.files.usage.espi_feed import SUMMARIES, AtomEntry, Feed, Reading, whole_number
from riderflow.files.usage.intervals import DAY_SECONDS, HOUR_SECONDS, Interval, NotElectricity
from riderflow.store.spool import Spool

_LATEST = 2**34


class _Series(NamedTuple):
    premise: str
    formerly: str
    energy: Energy
    clock: Clock


class Dial(NamedTuple):
    """A cumulative register's value at a moment."""

    premise: str
    register: str
    moment: int
    kwh: str
    estimated: bool
    place: str
    formerly: str


class GreenButton:
    """Reads the feeds of one download. A register may run across several, so `of_registers` comes last."""

    def __init__(self, zone: tzinfo, options: ReadOptions, dials: Spool[Dial]) -> None:
        self.zone, self.note, self.dials = zone, options.note, dials
        self._registers: dict[tuple[str, str], _Series] = {}
        self._with_intervals: set[str] = set()
        self._clocks: dict[tuple[tuple[str, str], ...], Clock] = {}

    def intervals(self, source: Source) -> Iterator[Interval]:
        readings, blocks = Feed.spools()
        try:
            with readings, blocks:
                yield from self._of_feed(source.name, Feed(source, readings, blocks))
        except DefusedXmlException:
            raise Refused(f"{source.name} declares a DTD or entities, which Green Button never does") from None
        except (ParseError, LookupError) as error:
            raise Refused(f"{source.name} is not well-formed Green Button XML: {error}") from None
        except NotElectricity:
            raise
        except Refused as why:
            raise Refused(f"{source.name}: {why}") from None
        except (ValueError, OverflowError, OSError) as error:
            raise Refused(f"{source.name}: its encoding, a time or its time zone is wrong: {error}") from None

    def _of_feed(self, name: str, feed: Feed) -> Iterator[Interval]:
        others, remarks, found = set[str](), Counter[str](), False
        meters: dict[tuple[str, Energy, str], set[int]] = {}
        for block, readings in feed.blocks():
            meter = feed.find(block, "MeterReading")
            kind, point = feed.find(meter, "ReadingType"), feed.find(meter, "UsagePoint")
            if kind is None or (point is None and feed.of_kind["UsagePoint"]):
                raise Refused(f"IntervalReading {next(readings).number} is linked to no ReadingType or no UsagePoint")
            if isinstance(series := self._series(name, feed, point, kind), str):
                others.add(series)
                continue
            alike = series.premise, series.energy, kind.values.get("intervalLength", "")
            meters.setdefault(alike, set()).add(meter.number if meter else 0)
            downloaded_at = _utc(block.updated or feed.updated)
            for reading in readings:
                if not reading.value:
                    remarks["without a value, and are taken as missing"] += 1
                    continue
                found, place = True, f"{name}, IntervalReading {reading.number}"
                estimated, said = espi_codes.quality(reading.qualities or kind.values.get("defaultQuality", ""))
                remarks.update(said)
                start, seconds = _span(reading, kind, series.energy.is_register)
                kwh = _kwh(whole_number(reading.value, f"value of IntervalReading {reading.number}"), series.energy)
                if series.energy.is_register:
                    register = f"{series.energy.net} {series.energy.part}"
                    self._registers[series.premise, register] = series
                    dial = Dial(series.premise, register, start + seconds, kwh, estimated, place, series.formerly)
                    self.dials.extend([dial])
                else:
                    self._with_intervals.add(series.premise)
                    yield _interval(series, start, seconds, kwh, estimated, place, downloaded_at)
        for summary in (entry for kind_name in SUMMARIES for entry in feed.of_kind[kind_name]):
            if isinstance(bill := self._bill(name, feed, summary), str):
                others.add(bill)
            else:
                found = True
                yield bill
        if not found:
            what = " and ".join(sorted(others))
            raise NotElectricity(
                f"{name}: this is {what}, not electricity consumed" if what else f"{name} has no IntervalReading"
            )
        for other in sorted(others):
            self.note(f"{name}: readings of {other} are left out")
        for remark, count in remarks.items():
            self.note(f"{name}: {count:,} of its readings are {remark}")
        for premise in sorted({alike[0] for alike, own in meters.items() if len(own) > 1}):
            self.note(f"{name}: premise {premise} has several series of one type. Where they overlap, one is left out")
        if feed.by_order:
            self.note(f"{name}: different entries share a link, so they are matched by their order in the file")

    def _series(self, name: str, feed: Feed, point: AtomEntry | None, kind: AtomEntry) -> _Series | str:
        if isinstance(energy := espi_codes.energy(point.values if point else {}, kind.values), str):
            return energy
        stated = feed.find(point, "LocalTimeParameters")
        if (rules := tuple(stated.values.items()) if stated else ()) not in self._clocks:
            self._clocks[rules] = clock = Clock(dict(rules), self.zone)
            if clock.undecoded:
                self.note(
                    f"{name}: its daylight saving rules, {' and '.join(rule[:20] for rule in clock.rules)}, "
                    f"cannot be decoded. The clocks are taken to change as in {self.zone}"
                )
        return _Series(*(_names(point, feed) if point else ("", "")), energy, self._clocks[rules])

    def _bill(self, name: str, feed: Feed, summary: AtomEntry) -> Interval | str:
        if not all(summary.values.get(each) for each in ("start", "duration", "value")):
            return "a summary with no billing period's total"
        point, place = feed.find(summary, "UsagePoint"), f"{name}, entry {summary.number}"
        if point is None and feed.of_kind["UsagePoint"]:
            return "a summary of no usage point"
        if isinstance(series := self._series(name, feed, point, summary), str):
            return series
        start, seconds, value = (
            whole_number(summary.values[each], f"{each} of entry {summary.number}")
            for each in ("start", "duration", "value")
        )
        if seconds <= DAY_SECONDS + HOUR_SECONDS or not 0 <= start < start + seconds < _LATEST:
            return "a summary of no billing period"
        estimated, _ = espi_codes.quality(summary.values.get("qualityOfReading", ""))
        kwh = _kwh(value, series.energy)
        return _interval(series, start, seconds, kwh, estimated, place, _utc(summary.updated or feed.updated))

    def of_registers(self) -> Iterator[Interval]:
        """The rise from each reading of a register to the next."""
        for key, own_dials in groupby(self.dials.sorted_by("premise", "register", "moment"), key=lambda dial: dial[:2]):
            series, dials = self._registers[key], iter(own_dials)
            before = next(dials)
            if series.premise in self._with_intervals:
                self.note(f"premise {series.premise}: its intervals are counted, and its cumulative register left out")
                continue
            self.note(
                f"premise {series.premise}: the readings are a cumulative register's totals, so their differences "
                f"count. What was used before the first ({before.place}) is not known, and is left out"
            )
            for dial in dials:
                rise, seconds = EXACT.subtract(Decimal(dial.kwh), Decimal(before.kwh)), dial.moment - before.moment
                if (rise < 0 and not series.energy.net) or (rise and not seconds):
                    raise Refused(
                        f"{dial.place}: the series is called a cumulative register, but goes from {before.kwh} kWh to "
                        f"{dial.kwh}. It may have rolled over, been reset or be mislabeled, and nothing tells which"
                    )
                if seconds:
                    own, estimated = series._replace(formerly=dial.formerly), dial.estimated or before.estimated
                    yield _interval(own, before.moment, seconds, f"{rise:f}", estimated, dial.place, "")
                before = dial


def _names(point: AtomEntry, feed: Feed) -> tuple[str, str]:
    """A premise's name, from its link; and the name that its entry's id, which some utilities change, once gave it."""
    by_id = point.id.removeprefix("urn:uuid:") or point.own.rpartition("/")[2]
    twins = {other.id for other in feed.sharing_link(point) if other.values.get("kind", "0") == "0"}
    path = re.sub(r"^\w+://[^/]*|[?#].*", "", point.own).rpartition("/resource/")[2].strip("/").split("/")[-4:]
    if len(twins) > 1 or path[-1] in ("", "UsagePoint"):
        return by_id, by_id
    name = "-".join(path)
    return name if len(name) <= 150 else f"{name[:130]}-{sha256(name.encode()).hexdigest()[:16]}", by_id


def _utc(text: str) -> str:
    try:
        moment = datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).astimezone(UTC).isoformat()
    except (ValueError, OverflowError):
        return ""


def _kwh(value: int, energy: Energy) -> str:
    return f"{EXACT.scaleb(Decimal(value), energy.power):f}"


def _span(reading: Reading, kind: AtomEntry, is_register: bool) -> tuple[int, int]:
    """Its start and length. With no timePeriod, it follows the reading before it from the start of its block."""
    what = f"IntervalReading {reading.number}"
    length = reading.duration or kind.values.get("intervalLength") or ("0" if is_register and reading.start else "")
    seconds = whole_number(length, f"the duration of {what}, like its series' intervalLength,")
    if reading.start:
        start = whole_number(reading.start, f"start of {what}")
    else:
        start = whole_number(reading.block_start, f"the start of {what}, like its block's,")
        into = reading.place_in_block * seconds
        if reading.block_duration and into >= whole_number(reading.block_duration, f"the block duration of {what}") > 0:
            raise Refused(f"{what} has no timePeriod, and by its place it would start after its block has ended")
        start += into
    if not (0 <= start <= start + seconds < _LATEST and (seconds or is_register)):
        raise Refused(f"{what} starts at {start} and lasts {seconds} seconds, which is out of range")
    return start, seconds


def _interval(
    series: _Series, start: int, seconds: int, kwh: str, estimated: bool, place: str, downloaded_at: str
) -> Interval:
    clock, energy, days = series.clock, series.energy, 1
    if seconds < DAY_SECONDS - HOUR_SECONDS:
        day = clock.day(start)
        length, start = clock.midnight(day + 1) - clock.midnight(day), start - clock.midnight(day)
    else:  # it runs between the nearest midnights, whatever its writer made of daylight saving
        day = clock.day(start + DAY_SECONDS // 2)
        days = max(clock.day(start + seconds + DAY_SECONDS // 2) - day, 1) if seconds > 36 * HOUR_SECONDS else 1
        length = seconds = clock.midnight(day + days) - clock.midnight(day)
        start = 0
    return Interval(
        series.premise,
        EPOCH.toordinal() + day,
        length,
        start,
        seconds,
        kwh,
        estimated,
        place,
        downloaded_at=downloaded_at,
        net=energy.net,
        division=energy.division,
        part=energy.part,
        formerly=series.formerly,
        is_bill=days > 1,
    )
