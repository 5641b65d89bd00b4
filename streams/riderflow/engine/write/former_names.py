"""Finding a premise's reads from imports that named it otherwise. No such read says `formerly` itself."""

from riderflow.engine.write.premises import Premises
from riderflow.events.reads import FIELDS, MeterRead
from riderflow.store import reads
from riderflow.store.reads import StoredRead

_CONTENT = FIELDS - {"id", "revised_at", "meta", "entered_by", "premise", "formerly"} | {"declared"}


def restates(read: MeterRead, old: MeterRead) -> bool:
    return all(getattr(read, name) == getattr(old, name) for name in _CONTENT)


def under_former_names(premises: Premises, read: MeterRead, warnings: list[str]) -> list[StoredRead]:
    premises.batch.db.check_writable()  # another writer's reads are checked against only this one's own name
    found = [old for name in read.formerly or () if name != read.premise for old in premises.history(name)]
    standing = [old.usage.period_end for old in (*found, *premises.history(read.premise)) if old.ended_by is None]
    if read.kwh and read.period_end not in standing and (same := _under_an_unknown_name(premises, read)):
        warnings.append(
            f"read {read.id} is not billed: read {same.event.id} has the same period, kWh and peak, and is taken "
            "as this premise's under an earlier name. If it is not, import again with --premise"
        )
        found.append(same)
    return [old for old in found if old.event.formerly is None]


def _under_an_unknown_name(premises: Premises, read: MeterRead) -> StoredRead | None:
    """An imported read that is this one in all but its premise's name, which the download has since changed."""
    batch = premises.batch
    ref = batch.accounts.get((read.utility, read.rep))
    alike = [old for old in batch.pending.reads if old.usage.kwh == read.kwh and old.account == ref]
    alike += reads.with_kwh(batch.db, ref.account, read.period_end, read.kwh) if ref else ()
    for stored in sorted(alike, key=lambda old: old.pos):
        name = stored.usage.premise
        renamed = stored.usage.read.startswith(f"{name[:150]}_") and (
            not name.isdigit() or read.premise.startswith(name)
        )
        if renamed and stored.event.formerly is None and restates(read, stored.event):
            old = next(old for old in premises.history(name) if old.pos == stored.pos)  # as this batch has it
            if old.ended_by is None:
                return old
    return None
