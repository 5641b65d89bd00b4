"""A billed read set against the book: what differs, and what the numbers say of why."""

from collections.abc import Iterator, Sequence
from datetime import date
from decimal import ROUND_DOWN, ROUND_UP, Decimal
from fractions import Fraction
from typing import Literal, NamedTuple

from riderflow.amounts import CENT, EXACT, ZERO, rounded
from riderflow.dates import DAY
from riderflow.events.fields import Unit
from riderflow.events.reads import MeterRead
from riderflow.rating.charge import Line
from riderflow.rating.demand import DERIVED, Past, quantity
from riderflow.rating.explaining import Supposition, suppositions
from riderflow.rating.rater import Rater
from riderflow.rating.selection import Options, Selection, Step

Kind = Literal["overcharge", "undercharge", "missing", "duplicate", "unpriced"]
TOTAL = "delivery total"  # in place of a rider, for a period's whole delivery charge
NO_CAUSE = "no cause found"


class Billed(NamedTuple):
    row: int
    rider: str  # its name, or its charge code
    amount: Decimal
    factor: Decimal | None = None
    description: str = ""


class Finding(NamedTuple):
    kind: Kind
    rider: str
    row: int | None
    billed: Decimal
    expected: Decimal | None
    cause: str
    general_cause: str = ""  # without the line's own figures, where the cause has them


def findings(rater: Rater, read: MeterRead, past: Past, billed: Sequence[Billed], with_base: bool) -> Iterator[Finding]:
    if all(line.rider == TOTAL for line in billed):
        yield from _of_total(rater, read, past, billed)
        return
    options = Options(with_base=with_base)
    selection, priced = rater.selection(read, past, options), rater.rate(read, past, options, strict=False)
    lines, unpriced = {line.price.rider: line for line in priced.lines}, dict(priced.plan.unpriced)
    steps = {step.rider.name: step for step in selection.steps}
    billed = [line._replace(rider=_rider_of(line, rater, selection, read.period_end)) for line in billed]
    for rider in dict.fromkeys([*lines, *(line.rider for line in billed)]):
        right = lines.get(rider)
        expected = right.amount if right else ZERO
        own = sorted((line for line in billed if line.rider == rider), key=lambda line: line.amount != expected)
        if not own:
            if right and expected:
                yield Finding(
                    "missing", rider, None, ZERO, expected, f"not billed; it is {_working(right)}", "not billed"
                )
            continue
        if not right and rider not in selection.left_out:
            for line in own:
                what = f"has no charge for {line.description}" if line.description else "has no such rider"
                yield Finding("unpriced", rider, line.row, line.amount, None, unpriced.get(rider, f"the book {what}"))
            continue
        row, amount = own[0].row, own[0].amount
        if amount != expected and right and right.price.provisional:
            why = f"{steps[rider].found.why_not()}, and gives {expected}. It may have changed since"
            yield Finding("unpriced", rider, row, amount, None, why)
        elif amount != expected:
            causes = (
                _cause(rater, read, past, steps[rider], right, own[0]) if right else (selection.left_out[rider], "")
            )
            supposed, mends = _supposed(rater, read, past, options, own[0], billed)
            # One line may fit a kW by chance, so that comes after any other cause. Several do not.
            if supposed and (mends > 1 or causes[1] == NO_CAUSE or supposed.read.load_factor != read.load_factor):
                also = f"{causes[0]}; " if causes[1] != NO_CAUSE and mends == 1 else ""
                causes = also + supposed.words, supposed.general
            yield Finding("overcharge" if amount > expected else "undercharge", rider, row, amount, expected, *causes)
        for again in (line for line in own[1:] if line.amount):
            yield Finding(
                "duplicate", rider, again.row, again.amount, ZERO, f"already billed in row {row}", "billed twice"
            )


def _amounts(rater: Rater, read: MeterRead, past: Past, options: Options) -> dict[str, Decimal]:
    priced = rater.rate(read, past, options, strict=False)
    return {line.price.rider: line.amount for line in priced.lines} | (
        {} if priced.plan.unpriced else {TOTAL: priced.total}
    )


def _supposed(
    rater: Rater, read: MeterRead, past: Past, options: Options, line: Billed, billed: Sequence[Billed]
) -> tuple[Supposition | None, int]:
    """Of what would make this line right, that which mends most lines of its bill, and how many it mends."""

    def right_lines(supposed: MeterRead) -> int:
        amounts = _amounts(rater, supposed, past, options)
        return sum(amounts.get(each.rider) == each.amount for each in billed)

    found = suppositions(
        read, past, rater.book, lambda r: _amounts(rater, r, past, options).get(line.rider), line.amount
    )
    best = max(found, key=lambda each: right_lines(each.read), default=None)
    mends = right_lines(best.read) - right_lines(read) if best else 0
    return best if mends > 0 else None, mends


def _of_total(rater: Rater, read: MeterRead, past: Past, billed: Sequence[Billed]) -> Iterator[Finding]:
    options = Options(with_base=True)
    priced = rater.rate(read, past, options, strict=False)
    first, *repeats = sorted(billed, key=lambda line: line.amount != priced.total)
    unsure = [each.rider for each in priced.plan.unpriced]
    if first.amount != priced.total and (unsure := unsure or [p.rider for p in priced.plan.prices if p.provisional]):
        why = (
            f"the book does not know {', '.join(unsure)} for this date. As far as it knows, the total is {priced.total}"
        )
        yield Finding("unpriced", TOTAL, first.row, first.amount, None, why)
    elif first.amount != priced.total:
        supposed, _ = _supposed(rater, read, past, options, first, [first])
        parts = " + ".join(f"{line.price.rider} {line.amount}" for line in priced.lines)
        cause = (supposed.words, supposed.general) if supposed else (f"the book gives {parts}", NO_CAUSE)
        kind: Kind = "overcharge" if first.amount > priced.total else "undercharge"
        yield Finding(kind, TOTAL, first.row, first.amount, priced.total, *cause)
    for again in (line for line in repeats if line.amount):
        yield Finding(
            "duplicate", TOTAL, again.row, again.amount, ZERO, f"already billed in row {first.row}", "billed twice"
        )


def _rider_of(line: Billed, rater: Rater, selection: Selection, day: date) -> str:
    """A code names a rider only with a date. Of several, it is the one that the read pays at the factor billed."""
    if line.rider in rater.book.riders:
        return line.rider
    factors = {step.rider.name: step.factor for step in selection.steps}
    coded = [rider for rider in rater.book.riders_in_order() if rider.code_on(day) == line.rider.upper()]
    ranked = [
        (rider.name in factors, factors.get(rider.name) == line.factor, rider.codes[-1].since or date.min, rider.name)
        for rider in coded
    ]
    return max(ranked)[-1] if ranked else line.rider


def _working(line: Line) -> str:
    price = line.price
    product = f"{line.quantity:f} {price.unit} × {price.factor:f}"
    return product if price.share == 1 else f"{product} × {price.share}"


def _cause(rater: Rater, read: MeterRead, past: Past, step: Step, right: Line, billed: Billed) -> tuple[str, str]:
    def comes_to_it(unit: Unit, factor: Decimal, share: Fraction) -> bool:
        used = quantity(unit, read, past, rater.book)
        return used is not None and rounded(Fraction(used) * Fraction(factor) * share) == billed.amount

    fitting = [way for way in _suspects(rater, read, past, step, right.price.share) if comes_to_it(*way[:3])]
    # Where the bill states its factor, an amount that only happens to match another shows nothing.
    if likely := [cause for _, factor, _, cause in fitting if billed.factor in (None, factor)]:
        return likely[0], ""
    exact = EXACT.multiply(right.quantity, right.price.factor)
    if billed.amount in (exact.quantize(CENT, way, EXACT) for way in (ROUND_DOWN, ROUND_UP)):
        return "this is not rounded to the nearest cent", ""
    if (
        billed.factor is not None
        and billed.factor != right.price.factor
        and comes_to_it(step.unit, billed.factor, Fraction(1))
    ):
        return f"its factor is {billed.factor:f}; the book gives {_working(right)}", "a factor that is not in the book"
    if fitting:
        return fitting[0][3], ""
    ratchet = step.unit in DERIVED and read.value(step.unit) is None
    hint = f"; the file gives no {step.unit}, so an earlier peak may explain it" if ratchet else ""
    return f"the book gives {_working(right)}{hint}", NO_CAUSE


def _suspects(
    rater: Rater, read: MeterRead, past: Past, step: Step, share: Fraction
) -> Iterator[tuple[Unit, Decimal, Fraction, str]]:
    """Ways to get a line wrong, likeliest first."""
    schedule, rider, day = rater.schedule, step.rider, read.period_end
    assert step.factor is not None
    timeline = schedule.timelines[rider.name, step.column]
    now = sum(cell.effective <= day for cell in timeline) - 1

    def dated(at: int) -> Iterator[tuple[Unit, Decimal, Fraction, str]]:
        if 0 <= at < len(timeline) and (cell := timeline[at]).factor is not None and cell.unit:
            following = timeline[at + 1].effective if at + 1 < len(timeline) else date.max
            when = f"ended {following - DAY}" if at < now else f"takes effect {cell.effective}"
            yield cell.unit, cell.factor, share, f"this is the factor that {when}"

    def columns(same_class: bool) -> Iterator[tuple[Unit, Decimal, Fraction, str]]:
        for name, column in rider.columns.items():
            found = schedule.find(rider, name, day)
            if name != step.column and found.factor and (rider.payers(name) == rider.payers(step.column)) == same_class:
                flag = (column.when or rider.columns[step.column].when or "").upper()
                label = f"{'' if column.when else 'non-'}{flag}" if same_class and flag else name
                for unit in (found.unit, step.unit):
                    yield unit, found.factor, share, f"this is the {label} rate"

    yield from columns(same_class=True)
    yield from dated(now - 1)
    yield from dated(now + 1)
    days = "standby days" if read.standby_days else "days"
    yield step.unit, step.factor, Fraction(1), f"this is not prorated by the {days}"
    yield step.unit, -step.factor, share, "the sign is reversed"
    yield step.unit, step.factor * 2, share, "this is twice the amount"
    for places in (1, -1, 2, -2, 3, -3):
        yield step.unit, step.factor.scaleb(places), share, "the factor's decimal point has slipped"
    for unit in rater.book.units:
        yield unit, step.factor, share, f"this is billed on {unit}, not {step.unit}"
    yield from columns(same_class=False)
    for at in sorted(range(len(timeline)), key=lambda at: abs(at - now)):
        yield from dated(at)
