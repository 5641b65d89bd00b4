"""What `rates check` looks for in a book that loads."""

from collections.abc import Iterator
from decimal import Decimal

from riderflow.tariff.book import Book


def problems(book: Book) -> Iterator[str]:
    for rider in book.riders.values():
        if not rider.not_applicable and not rider.columns:
            yield f"{rider.name}: no columns, so nobody pays it. Add them, or set not_applicable"
        for row in rider.rows:
            given = {*row.factors, *row.unknown, *row.unchanged}
            if not row.ends and (
                missing := [
                    column for column in rider.columns if column not in given and not rider.columns[column].unpriced
                ]
            ):
                yield f"{rider.name}, row {row.effective or 'undated'}: no factor for {', '.join(missing)}"
        for formula, shares in rider.allocators.items():
            if problem := allocator_problem(shares):
                yield f"{rider.name}, allocators for {formula}: {problem}"
    paying = {name for rider in book.riders.values() for c in rider.columns for name in book.rate_classes_of(rider, c)}
    for rate_class in book.classes:
        if rate_class not in paying:
            yield f"class {rate_class} pays no rider"


def allocator_problem(shares: dict[str, Decimal]) -> str | None:
    """Each printed share may be off by half of its last digit."""
    last_digit = min((int(share.as_tuple().exponent) for share in shares.values()), default=0)
    total = sum(shares.values(), Decimal(0))
    if abs(total - 1) > len(shares) * Decimal(5).scaleb(last_digit - 1) or not shares:
        return f"they sum to {total.scaleb(2):f}%, which rounding does not explain"
    return None
