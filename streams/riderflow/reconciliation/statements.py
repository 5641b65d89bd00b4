"""Keeping a statement, and what it shows beside the books. It books nothing."""

from collections.abc import Collection
from dataclasses import dataclass, field

from msgspec.structs import replace

from riderflow.amounts import counted
from riderflow.bank import keeping
from riderflow.bank.lines import Span, Statement
from riderflow.bank.matching import TRANSIT_DAYS, Finding, Result
from riderflow.engine.core import Engine
from riderflow.errors import Refused, printable
from riderflow.reconciliation import findings, reviews
from riderflow.reconciliation.findings import Row
from riderflow.reconciliation.reviews import Note
from riderflow.store import bank_lines
from riderflow.store.transaction import Transaction

_LONG_WEEKEND = 4  # days that may lie between two daily statements


@dataclass
class Reconciliation:
    findings: list[Row] = field(default_factory=list)
    matched: list[Row] = field(default_factory=list)
    in_transit: list[Row] = field(default_factory=list)
    other_debits: int = 0
    remarks: list[str] = field(default_factory=list)
    is_kept: bool = False


def dismiss(engine: Engine, name: str, by: str) -> None:
    with engine.store.noting() as db:
        bank_lines.hold_review(db)
        if not bank_lines.dismiss(db, printable(name), by or "someone"):
            raise Refused(f"no line of a statement has the id {name!r}. `riderflow reconcile` lists the unclaimed")


def reconcile(engine: Engine, statement: Statement, keep: bool = True, rep: str | None = None) -> Reconciliation:
    """`rep` is whom to propose its credits from. What earlier statements now propose is among its findings."""
    if not statement.days:
        return Reconciliation(remarks=statement.remarks)
    span, keep = (min(statement.days), max(statement.days)), keep and not statement.doubt
    with engine.store.noting() if keep else engine.reading() as db:
        note = Note.of(bank_lines.hold_review(db) if keep else bank_lines.review(db))
        kept = bank_lines.of_days(db, span)
        taken = keeping.take(statement, kept, bank_lines.corrected(db), reviews.payers_of(db))
        if keep:
            note = _keep(db, statement, taken, note, span)
    own = dict.fromkeys(line.id for line in taken.lines)
    with engine.reading() as db:
        unkept = [] if keep else [*taken.lines, *taken.withdrawn]
        covered = () if statement.doubt else statement.covered
        result, after = reviews.review(db, engine.tariffs, note, unkept, covered, [span])
        whose = findings.payers(db, engine.tariffs, result)
        if rep:
            chosen = findings.payers(db, engine.tariffs, result, rep)
            whose = {n: each for n, each in whose.items() if n not in own} | {n: chosen[n] for n in own if n in chosen}
    if keep:
        with engine.store.noting() as db:
            if Note.of(bank_lines.hold_review(db)) == note:
                bank_lines.save_review(db, after.text)
    matched = [
        findings.shown(line, link.receipts) | {"by": link.how} for line, link in result.matches if line.id in own
    ]
    debits = {line.id for line in taken.lines if line.kind == "debit"} - {row["id"] for row in matched}
    in_transit = [findings.shown(None, [each]) for each in result.in_transit] if covered else []
    rows = _rows(statement, span, own, findings.rows(result.findings, whose, result), result)
    return Reconciliation(rows, matched, in_transit, len(debits), [*statement.remarks, *_remarks(taken)], keep)


def _keep(db: Transaction, statement: Statement, taken: keeping.Taken, note: Note, span: Span) -> Note:
    bank_lines.save(db, [*taken.lines, *taken.withdrawn])
    bank_lines.cover(db, statement.covered)
    bank_lines.correct(db, taken.corrected)
    note = replace(note, statements=note.statements + 1, open_days=(*note.open_days, span))
    bank_lines.save_review(db, note.text)
    return note


def _rows(statement: Statement, span: Span, own: Collection[str], rows: list[Row], result: Result) -> list[Row]:
    def is_its_own(finding: Finding, row: Row) -> bool:
        if finding.line:
            return finding.line.id in own or bool(row["proposed"] and "rep" in row["proposed"] and not statement.doubt)
        speaks = not statement.doubt and (statement.covered or statement.corrected)
        return bool(speaks) and (span[0] - finding.day).days <= TRANSIT_DAYS + _LONG_WEEKEND and finding.day <= span[1]

    found = [row for finding, row in zip(result.findings, rows, strict=True) if is_its_own(finding, row)]
    at = {name: number for number, name in enumerate(own)}
    found.sort(key=lambda row: at.get(row["id"], len(at)))
    return [row | {"proposed": None} for row in found] if statement.doubt else found


def _remarks(taken: keeping.Taken) -> list[str]:
    counts = (
        (taken.known, "of this statement had come in another, and will count once"),
        (len(taken.withdrawn), "of an earlier statement will no longer count, since this one corrects it"),
        (taken.outdated, "left out, since the bank has corrected the day in a later file"),
    )
    return [f"{counted(count, 'line')} {words}" for count, words in counts if count]
