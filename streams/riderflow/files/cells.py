"""Numbers, dates and ids as people type them. A form that could mean two things is refused, not guessed."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal

from riderflow.errors import Refused

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_PLAIN = re.compile(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_FORMS = {
    "point": re.compile(r"([1-9][0-9]{0,2}([, '][0-9]{3})+|[0-9]*)(\.[0-9]*)?([eE][+-]?[0-9]{1,3})?"),
    "comma": re.compile(r"([1-9][0-9]{0,2}([. '][0-9]{3})+|[0-9]*)(,[0-9]*)?([eE][+-]?[0-9]{1,3})?"),
}
_SCIENTIFIC = re.compile(r"[0-9]([.,][0-9]+)?[eE]\+[0-9]+|[0-9][.,][0-9]+[eE][0-9]+")
_FORMATTED = re.compile(r"(?=.{13})([0-9]{1,3}([,. \xa0\u202f])[0-9]{3}(\2[0-9]{3})+([.,]0+)?|[0-9]+[.,]0{1,2})")
_TIME = re.compile(r"[ T]+([0-9]{1,2}):([0-9]{2})(?::([0-9]{2})(?:\.[0-9]+)?)? ?([AaPp][Mm])?$")
_SLASHED = re.compile(r"([0-9]{1,2})([/.-]) ?([0-9]{1,2})\2 ?([0-9]{4}|[0-9]{2})")
_YEAR_FIRST = re.compile(r"([0-9]{4})[/.-]([0-9]{1,2})[/.-]([0-9]{1,2})|([0-9]{4})([0-9]{2})([0-9]{2})")
_WORDED = re.compile(r"(?:([a-z]{3,9})\.?[ -]+([0-9]{1,2})|([0-9]{1,2})[ -]+([a-z]{3,9})\.?)[, -]+([0-9]{4}|[0-9]{2})")
_SERIAL = re.compile(r"([2-7][0-9]{4})(?:[.,]([0-9]+))?")  # a spreadsheet's count of days, from 1954 to 2119
_FRACTION = re.compile(r"0?[.,][0-9]+|[01]")
_YES, _NO = {"true", "yes", "y", "t", "1", "x"}, {"false", "no", "n", "f", "0", ""}


class NumberCell(str):
    """A workbook's cell that held a number, written plainly."""

    epoch = date(1899, 12, 30)  # from which it counts, if it is a date


class MacNumberCell(NumberCell):
    epoch = date(1904, 1, 1)


def key(text: str) -> str:
    """A name without its case, spacing or punctuation."""
    return "".join(filter(str.isalnum, text)).casefold()


def one_of(text: str, names: Iterable[str]) -> str:
    """The name that `text` spells, or `text` itself, for whoever checks it next to refuse."""
    names = list(names)
    return text if text in names else next((name for name in names if key(name) == key(text)), text)


def identifier(text: str) -> str:
    lost = isinstance(text, NumberCell) and len(text) > 15
    if lost or _SCIENTIFIC.fullmatch(text) or _FORMATTED.fullmatch(text):
        raise Refused(
            f"a spreadsheet has turned this id into the number {text[:40]}, which keeps only 15 digits. "
            "Format the column as text and copy the ids in again"
        )
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'").strip()


def flag(text: str) -> bool:
    if text.casefold() not in _YES | _NO:
        raise Refused(f"{text[:40]!r} is not yes or no")
    return text.casefold() in _YES


def clock(text: str) -> int:
    """Seconds into the day."""
    if _FRACTION.fullmatch(text):  # a spreadsheet's share of a day
        return round(Decimal(text.replace(",", ".")) * 1440) * 60
    if not (found := _TIME.fullmatch(f" {text}")):
        raise Refused(f"{text[:40]!r} is not a time like 13:45")
    hour, minute, second = (int(part or 0) for part in found.groups()[:3])
    if found[4]:
        hour = hour % 12 + (12 if found[4].lower() == "pm" else 0)
    if hour > 24 or minute > 59 or second > 59:
        raise Refused(f"{text} is not a time of day")
    return hour * 3600 + minute * 60 + second


def split_time(text: str) -> tuple[str, int]:
    if serial := _SERIAL.fullmatch(text):
        return type(text)(serial[1]), min(round(Decimal(f"0.{serial[2] or 0}") * 86_400), 86_399)
    found = _TIME.search(text)
    return (text[: found.start()], clock(found[0].strip(" T"))) if found else (text, 0)


def _unsigned(text: str) -> tuple[str, str]:
    bare = re.sub(r"[\xa0\u202f\u2009]", " ", text).replace("−", "-").replace("\u2019", "'").removeprefix("'")
    bare = re.sub(r" ?(\$|USD) ?", "", bare, count=1).strip()
    for negative in (r"\((.*)\)", r"-(.*)", r"(.*)-"):
        if found := re.fullmatch(negative, bare):
            return "-", found[1].strip()
    return "", bare.removeprefix("+")


@dataclass
class Notation:
    """How one table writes numbers and dates. None: it has not shown, and is from no known place."""

    decimal: str | None = "point"
    dates: str | None = "mdy"

    @staticmethod
    def decimal_shown(cells: Iterable[str]) -> set[str]:
        bodies = {_unsigned(cell)[1] for cell in set(cells) if not isinstance(cell, NumberCell)}
        marks = ([name for name, form in _FORMS.items() if form.fullmatch(body)] for body in bodies)
        return {fits[0] for fits in marks if len(fits) == 1}

    @staticmethod
    def dates_shown(cells: Iterable[str]) -> set[str]:
        found = [_SLASHED.match(cell) for cell in set(cells)]
        pairs = [(int(match[1]), int(match[3])) for match in found if match and match[2] != "."]
        return {"dmy" if first > 12 else "mdy" for first, second in pairs if (first > 12) != (second > 12)}

    def number(self, text: str) -> Decimal:
        if isinstance(text, NumberCell) or (self.decimal == "point" and _PLAIN.fullmatch(text)):
            return Decimal(text)
        sign, body = _unsigned(text)
        if self.decimal is None and "," in body and _EITHER.fullmatch(body):
            raise Refused(
                f"{text} could be {body.replace(',', '')} or {body.replace(',', '.')}. "
                "Pass --decimal point or --decimal comma"
            )
        mark = self.decimal or "point"
        if _FORMS[mark].fullmatch(body):
            plain = re.sub("[, ']", "", body) if mark == "point" else re.sub("[. ']", "", body).replace(",", ".")
            if _PLAIN.fullmatch(plain):
                return Decimal(sign + plain)
        like = "1,234.50" if mark == "point" else "1.234,50"
        raise Refused(f"{text[:40]!r} is not a number like {like}" if text else "it is empty")

    def day(self, text: str) -> date:
        bare, seconds = split_time(text[1:] if text.startswith("'") else text)
        if seconds:
            raise Refused(f"{text} has a time of day. Give the date alone")
        if _SERIAL.fullmatch(bare):
            return getattr(bare, "epoch", NumberCell.epoch) + timedelta(int(bare))
        if found := _YEAR_FIRST.fullmatch(bare):
            year, month, day = (int(part) for part in found.groups() if part)
        elif found := _SLASHED.fullmatch(bare):
            month, day, year = int(found[1]), int(found[3]), int(found[4])
            order = "dmy" if found[2] == "." else self.dates
            if order is None and month != day:
                raise Refused(f"{text} could be month first or day first. Pass --dates mdy or --dates dmy")
            month, day = (day, month) if order == "dmy" else (month, day)
        elif found := _WORDED.fullmatch(bare.casefold()):
            months = [n for n, name in enumerate(_MONTHS, 1) if name.startswith(found[1] or found[4])]
            month, day, year = months[0] if months else 0, int(found[2] or found[3]), int(found[5])
        else:
            raise Refused(f"{text[:40]!r} is not a date like 2010-06-14 or 6/14/2010" if text else "it is empty")
        try:
            if not (year < 100 or 1900 <= year <= 2999):
                raise ValueError(year)
            return date(year + 2000 if year < 100 else year, month, day)
        except ValueError:
            order = "day" if self.dates == "dmy" else "month"
            raise Refused(f"{text} is not a day from 1900 to 2999, read {order} first") from None
