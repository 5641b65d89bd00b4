"""A statement beside the lines that are kept: each bank day counts once, in however many formats it comes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from riderflow.bank.lines import MONEY_IN, MOST_TEXT, AccountDay, Kind, Line, Statement, masked, tidy
from riderflow.bank.pairing import Cash
from riderflow.bank.payers import Payers
from riderflow.bank.sameness import AS_THE_SAME_LINE, same_payments

# Where two formats differ on what a line is, the one that says more.
_MORE_SPECIFIC: tuple[Kind, ...] = ("credit", "debit", "other_credit", "return", "adjustment")


class Taken(NamedTuple):
    lines: list[Line]  # the statement's, as they are to be kept
    withdrawn: list[Line]  # kept ones that it shows to be wrong
    corrected: dict[AccountDay, str]  # with when the bank wrote it
    known: int  # how many of its lines had come in another format
    outdated: int  # how many are left out, since the bank has corrected them away


def take(statement: Statement, kept: Sequence[Line], corrected: Mapping[AccountDay, str], payers: Payers) -> Taken:
    """`kept` are the lines of its days. `corrected` says when the bank last corrected a day."""
    new = [line._replace(text=masked(line.text), by_duns=payers.with_duns_in(line.text)) for line in statement.listed]
    by_id = {line.id: line for line in kept}
    twins = _in_another_format(new, kept, payers)
    correcting = {key for key in statement.corrected if statement.written_at >= corrected.get(key, "")}
    lines = []
    for line in new:
        old = by_id.get(line.id) or twins.get(line.id)
        key = line.bank_account or (old.bank_account if old else ""), line.day
        is_news = key in correcting or key not in corrected or statement.written_at > corrected[key]
        if is_news or (old and not old.withdrawn):
            lines.append(_merged(old, line) if old else line)
    own = {line.id for line in lines}
    gone = [line for line in kept if (line.bank_account, line.day) in correcting and line.id not in own]
    gone += [line for line in _misread(statement, new, kept) if line.id not in own]
    withdrawn = [line._replace(withdrawn=True) for line in gone if not line.withdrawn]
    known = sum(twin.id in own for twin in twins.values())
    return Taken(lines, withdrawn, dict.fromkeys(correcting, statement.written_at), known, len(new) - len(lines))


def _misread(statement: Statement, new: Sequence[Line], kept: Sequence[Line]) -> list[Line]:
    """The rows that an earlier release took for credits."""
    others = {(line.day, line.text) for line in new if line.kind not in MONEY_IN}
    others |= {(day, masked(tidy(text))) for day, text in statement.no_credits}
    return [line for line in kept if line.is_old and line.kind == "credit" and (line.day, line.text) in others]


def _in_another_format(new: Sequence[Line], kept: Sequence[Line], payers: Payers) -> dict[str, Line]:
    shared = {line.id for line in new} & {line.id for line in kept}
    lines = {line.id: line for line in (*new, *kept) if line.id not in shared}

    def may_be_one_account(one: Cash, other: Cash) -> bool:
        return len({lines[one.key[0]].bank_account, lines[other.key[0]].bank_account} - {""}) < 2

    found: dict[str, Line] = {}
    for withdrawn in (False, True):
        if theirs := [payers.signed(line) for line in kept if line.id in lines and line.withdrawn == withdrawn]:
            ours = [payers.signed(line) for line in new if line.id in lines and line.id not in found]
            same = same_payments(ours, theirs, AS_THE_SAME_LINE, may_be_one_account)
            found |= {key[0]: lines[each.payment.key[0]] for key, each in same.items()}
    return found


def _merged(old: Line, new: Line) -> Line:
    """It keeps its id, by which a payment may have claimed it."""
    texts = old.text.split("\n")
    texts = [new.text, *texts[1:]] if old.id == new.id else [*texts, new.text]
    only_reading = old.id == new.id and len(texts) == 1
    return old._replace(
        kind=new.kind if only_reading else max(old.kind, new.kind, key=_MORE_SPECIFIC.index),
        text="\n".join(dict.fromkeys(texts))[: 3 * MOST_TEXT],
        bank_account=old.bank_account or new.bank_account,
        by_duns=tuple(sorted({*old.by_duns, *new.by_duns})),
        withdrawn=False,
        is_old=False,
    )
