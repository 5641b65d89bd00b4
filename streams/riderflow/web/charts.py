"""Where things go in the console's SVG charts. Positions are whole pixels; the templates draw them."""

from collections.abc import Mapping, Sequence
from datetime import date
from decimal import Decimal
from itertools import pairwise
from typing import Any

from riderflow.dates import DAY
from riderflow.tariff.schedule import Cell

TIMELINE_WIDTH, MARK_WIDTH = 360, 12
STEP_WIDTH, STEP_HEIGHT = 440, 110


def bars(amounts: Mapping[str, Decimal], height: int = 120) -> list[dict[str, Any]]:
    tallest = max(amounts.values()) or Decimal(1)
    return [
        {"name": name, "amount": amount, "height": max(int(amount * height / tallest), 1)}
        for name, amount in amounts.items()
    ]


def timeline(invoice: Mapping[str, Any], day: date) -> dict[str, Any]:
    """An invoice from its billing date to a little past its last deadline. Later marks sit at the end."""
    billed: date = invoice["billed_on"]
    span: int = (invoice["penalty_through"] - billed).days + 8

    def x(when: date) -> int:
        return min(max((when - billed).days, 0), span) * TIMELINE_WIDTH // span

    deadlines = date.fromisoformat(invoice["due_on"]), invoice["grace_through"], invoice["penalty_through"]
    unpaid = Decimal(invoice["unpaid"]) or Decimal(invoice["penalty_unpaid"])
    return {
        "width": TIMELINE_WIDTH,
        "ticks": [{"x": x(when), "days": (when - billed).days} for when in deadlines],
        "marks": _side_by_side(invoice["history"], [x(step["date"]) for step in invoice["history"]]),
        "today": x(day) if unpaid else None,
    }


def _side_by_side(history: Sequence[Mapping[str, Any]], places: Sequence[int]) -> list[dict[str, Any]]:
    """Marks that would hide each other move left, so that all are seen and keep their order."""
    marks, following = [], TIMELINE_WIDTH + MARK_WIDTH
    for step, x in zip(history[::-1], places[::-1], strict=True):
        following = max(min(x, following - MARK_WIDTH), 0)
        marks.append({**step, "x": following})
    return marks[::-1]


def steps(cells: Sequence[Cell], today: date) -> dict[str, Any] | None:
    """One column's history, to today. The last known factor is drawn on as stale once it is no longer known."""
    units = [(at, cell.unit) for at, cell in enumerate(cells) if cell.unit]
    changes = [at for (_, before), (at, unit) in pairwise(units) if unit != before]
    cells = cells[max(changes, default=0) :]  # factors on different units cannot share a scale
    factors = [cell.factor for cell in cells if cell.factor is not None]
    if not factors:
        return None
    first = cells[0].dated or min([today, *(cell.effective for cell in cells[1:])]) - DAY * 365
    last = max(today, cells[-1].effective + DAY * 120)
    low, high = min(Decimal(0), *factors), max(Decimal(0), *factors)

    def x(when: date) -> int:
        return (min(max(when, first), last) - first).days * STEP_WIDTH // (last - first).days

    def y(factor: Decimal) -> int:
        return STEP_HEIGHT - int((factor - low) * STEP_HEIGHT / (high - low or 1))

    runs, before = [], None
    for cell, until in zip(cells, [*(cell.effective for cell in cells[1:]), last], strict=True):
        if cell.factor is not None:
            known = min(cell.known_through, until - DAY) + DAY
            kind = "assumed" if cell.assumed or cell.end_assumed else "known"
            at = {"y": y(cell.factor), "factor": f"{cell.factor:f}"}
            runs.append(
                {**at, "kind": kind, "from": x(cell.effective), "to": x(known), "rise": before, "since": cell.dated}
            )
            if known < until:
                runs.append({**at, "kind": "stale", "from": x(known), "to": x(until), "rise": None, "since": known})
        before = None if cell.factor is None else y(cell.factor)
    stride = (last.year - first.year) // 7 + 1
    years = [{"year": year, "x": x(date(year, 1, 1))} for year in range(first.year + 1, last.year + 1, stride)]
    scale = [{"label": f"{value:f}", "y": y(value)} for value in dict.fromkeys((low, high))]
    return {
        "runs": runs,
        "years": years,
        "scale": scale,
        "zero": y(Decimal(0)),
        "width": STEP_WIDTH,
        "height": STEP_HEIGHT,
    }
