"""Finding a premise's reads from imports that named it otherwise. No such read says `formerly` itself."""

from riderflow.deciding.premises import Premises
from riderflow.deciding.records import Read
from riderflow.events.reads import FIELDS, MeterRead

_CONTENT = FIELDS - {"id", "revised_at", "meta", "entered_by", "premise", "formerly"} | {"declared"}


def restates(read: MeterRead, old: MeterRead) -> bool:
    return all(getattr(read, name) == getattr(old, name) for name in _CONTENT)


def under_former_names(premises: Premises, read: MeterRead, warnings: list[str]) -> list[Read]:
    found = [old for name in read.formerly or () if name != read.premise for old in premises.history(name)]
    live = [old.usage.period_end for old in (*found, *premises.history(read.premise)) if old.ended_by is None]
    if read.kwh and read.period_end not in live and (same := _under_an_unknown_name(premises, read)):
        warnings.append(
            f"read {read.id} is not billed: read {same.event.id} has the same period, kWh and peak, and is taken "
            "as this premise's under an earlier name. If it is not, import again with --premise"
        )
        found.append(same)
    return [old for old in found if old.event.formerly is None]


def _under_an_unknown_name(premises: Premises, read: MeterRead) -> Read | None:
    """An imported read that is this one in all but its premise's name, which the download has since changed."""
    for old in premises.with_kwh(read.kwh):
        name = old.usage.premise
        renamed = old.usage.read.startswith(f"{name[:150]}_") and (not name.isdigit() or read.premise.startswith(name))
        if renamed and old.ended_by is None and old.event.formerly is None and restates(read, old.event):
            return old
    return None
