"""Writers of made-up usage downloads."""

import io
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

CENTRAL, EASTERN = ZoneInfo("America/Chicago"), ZoneInfo("America/New_York")
DAY = 86_400


def midnight(day, zone=CENTRAL):
    return int(datetime.combine(day, time(), zone).timestamp())


JUNE = midnight(date(2022, 6, 1))


def zipped(**members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tags(**values):
    return "".join(f"<{name}>{value}</{name}>" for name, value in values.items())


def entry(kind, own, content="", related=(), id="x"):
    links = f'<link rel="self" href="{own}"/>' + "".join(f'<link rel="related" href="{to}"/>' for to in related)
    return f"<entry><id>{id}</id>{links}<content><{kind}>{content}</{kind}></content></entry>"


def daily(wh, days=30, first=JUNE):
    """Readings are (start, seconds, Wh), and any XML of their own."""
    return [(first + n * DAY, DAY, wh) for n in range(days)]


def series(readings, timed=True, link=None, **kind):
    return readings, timed, link, {"uom": 72, **kind}


def feed(*all_series, point="Subscription/1/UsagePoint/555", id="urn:uuid:one", more="", updated="", dice=None):
    entries = [entry("UsagePoint", point, tags(ServiceCategory=tags(kind=0)), id=id)]
    for number, (readings, timed, link, kind) in enumerate(all_series):
        meter, reading_type = f"{point}/MeterReading/{link or number}", f"ReadingType/{link or number}"
        entries += [entry("ReadingType", reading_type, tags(**kind)), entry("MeterReading", meter, "", [reading_type])]
        for at in range(0, len(readings), 500):
            block = tags(interval=tags(start=readings[at][0])) + "".join(
                tags(IntervalReading="".join(own) + tags(timePeriod=tags(duration=s, start=t)) * timed + tags(value=wh))
                for t, s, wh, *own in readings[at : at + 500]
            )
            entries += [entry("IntervalBlock", f"{meter}/IntervalBlock/{at}", block)]
    if dice:
        dice.shuffle(entries)
    return f'<feed xmlns="http://www.w3.org/2005/Atom">{tags(updated=updated)}{"".join(entries)}{more}</feed>'.encode()


def _wall(moment, zone):
    return datetime.fromtimestamp(moment, zone)


def _kwh(wh):
    return Decimal(wh).scaleb(-3)


def texas(readings, style="plain", flow="Consumption"):
    """A `real` export starts the repeated hour at 02:00."""
    rows = ["ESIID,USAGE_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,CONSUMPTION_SURPLUSGENERATION"]
    for start, seconds, wh in readings:
        first, last = _wall(start, CENTRAL), _wall(start + seconds, CENTRAL)
        if style != "plain":
            last = first.replace(tzinfo=None) + timedelta(seconds=seconds)
        begins = "02:00" if style == "real" and first.fold and not first.minute else f"{first:%H:%M}"
        rows.append(f"'10443720000000001,{first:%m/%d/%Y},{begins},{last:%H:%M},{_kwh(wh)},{flow}")
    return "\n".join(rows).encode()


def texas_daily(readings):
    rows = [f"'10443720000000001,{_wall(start, CENTRAL):%m/%d/%Y},0,0,{_kwh(wh)}" for start, _, wh in readings]
    return "\n".join(["ESIID,USAGE_DATE,START_READING,END_READING,USAGE_KWH", *rows]).encode()


PECO_LAYOUTS = {
    "USAGE,UNITS,COST,NOTES": "{},kWh,,",
    "USAGE (kWh),NOTES": "{}",
    "IMPORT (kWh),EXPORT (kWh),COST,NOTES": "{},0.10,$0.07",
}


def peco(readings, layout="USAGE (kWh),NOTES", service=1, what="Electric usage"):
    rows = ["Name,EXAMPLE", "Account Number,0000000007", f"Service,Service {service}", ""]
    rows.append(f"TYPE,DATE,START TIME,END TIME,{layout}")
    for start, seconds, wh in readings:
        first, last = _wall(start, EASTERN), _wall(start + seconds - 60, EASTERN)
        rows.append(f"{what},{first:%Y-%m-%d,%H:%M},{last:%H:%M}," + PECO_LAYOUTS[layout].format(_kwh(wh)))
    return "\n".join(rows).encode()
