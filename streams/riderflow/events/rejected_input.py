"""What input that could not be used says of itself: enough to mend it, and to know it when it comes again mended."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

from riderflow.errors import Refused, printable
from riderflow.events.codec import ENVELOPE, MAX_EVENT_BYTES, MODELS, UNREADABLE, Incoming, parse_json, unwrapped

NAMING_BYTES = 16_384  # of an input, in which its event's id is looked for
_PAIR = re.compile(r'"(\w+)"\s*:\s*(?:"([^"\\]*)"|([-\w.]+))')


def bare(name: str) -> str:
    """Without case, spaces or punctuation."""
    return re.sub("[^a-z0-9]", "", name.lower())


def is_unreadable(raw: bytes) -> bool:
    """Whether a reader of files gave up on it, so that it can never be accepted as it is."""
    return raw.startswith(f'{{"{UNREADABLE}"'.encode())


def fields_in(raw: bytes) -> dict[str, Any]:
    """Of an event, a CloudEvent or a table's row, by the names that they were given. Refuses broken JSON."""
    fields = parse_json(raw)
    if not isinstance(fields, dict):
        return {}
    fields = unwrapped(fields) if ENVELOPE in fields else fields
    if UNREADABLE in fields and isinstance(fields.get("columns"), list) and isinstance(fields.get("cells"), list):
        return dict(zip(map(str, fields["columns"]), fields["cells"], strict=False))
    return fields["fields"] if UNREADABLE in fields and isinstance(fields.get("fields"), dict) else fields


def salvaged(raw: bytes) -> dict[str, Any]:
    """As `fields_in`. Of broken JSON, the pairs that can still be made out."""
    try:
        return fields_in(raw)
    except Refused:
        pairs = _PAIR.findall(raw[:MAX_EVENT_BYTES].decode(errors="replace"))
        return {name: text or word for name, text, word in reversed(pairs) if word != "null"}


def texts_by_bare_name(fields: dict[str, Any]) -> dict[str, str]:
    given = ((name, value) for name, value in fields.items() if value not in (None, ""))
    return {bare(name): printable(str(value).strip()[:200]) for name, value in given}


class Stated(NamedTuple):
    """Each as it was written. Empty where it was left out."""

    type: str
    id: str
    utility: str
    rep: str
    transaction: str  # of an 867
    trace: str
    premise: str
    period_end: str
    amount: str
    received_on: str

    @classmethod
    def of(cls, event: Incoming) -> "Stated":
        return cls(*(str(getattr(event, name, None) or "") for name in cls._fields))

    @property
    def has_own_id(self) -> bool:
        """A payment's row with none gets one made of its REP and its trace."""
        return bool(self.id) and not (self.trace and self.id.startswith("trace:"))

    @property
    def names(self) -> list[str]:
        """By which it may be known again, the surest first. The last is for one whose id has to change."""
        content = (self.premise, self.period_end) if self.period_end else (self.rep, self.amount, self.received_on)
        found = [self.has_own_id and f"id {self.id}", self.transaction and f"867 {self.transaction}"]
        found.append(self.trace and f"trace {self.trace}")
        return [name for name in [*found, all(content) and f"of {' '.join(content)}"] if isinstance(name, str) and name]

    def may_be(self, event: "Stated", accounts: Collection[tuple[str, str]]) -> bool:
        """Several senders may use one id. A type, utility or REP that does not exist may be what was mended."""
        at_utility = [rep for utility, rep in accounts if utility == event.utility]
        return (
            (self.type == event.type or self.type not in MODELS)
            and (self.utility == event.utility or all(utility != self.utility for utility, _ in accounts))
            and (self.rep == event.rep or self.rep not in at_utility or event.type == "meter_read")
            and (self.has_own_id or not self.trace or self._has_amount_or_day_of(event))
        )

    def _has_amount_or_day_of(self, event: "Stated") -> bool:
        """A trace may come round again. However they are written, one of the two was not what was wrong."""
        amounts = {re.sub(r"[$, ]|(\.0*|(?<=\.[0-9])0)$", "", each.amount) for each in (self, event)}
        days = {tuple(sorted(int(n[-2:]) for n in re.findall("[0-9]+", each.received_on))) for each in (self, event)}
        return len(amounts) == 1 or len(days) == 1


def stated_in(raw: bytes) -> Stated | None:
    """None if nothing names it."""
    named = texts_by_bare_name(salvaged(raw[:NAMING_BYTES]))
    stated = Stated(*(named.get(bare(name), "") for name in Stated._fields))
    return stated if stated.names else None


def identity_of(raw: bytes, is_id_taken: bool) -> str | None:
    """The name by which a rejected input will be known when it comes again mended."""
    stated = stated_in(raw)
    return stated.names[-1 if is_id_taken else 0] if stated else None
