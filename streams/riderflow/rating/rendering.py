"""A charge as JSON. Nothing else writes one.

What was published must read back as the same bytes for ever. So a plan names the version in which its charges were
published, and a version never changes what it writes for a charge that it could already write. Golden tests hold that.
"""

from collections.abc import Callable
from datetime import date
from functools import lru_cache
from json.encoder import encode_basestring as quoted
from typing import Any

import orjson
from msgspec.structs import astuple

from riderflow.amounts import from_cents
from riderflow.dates import iso
from riderflow.rating.charge import Charge, Plan, Price, Priced, charge_id


def charge_json(charge: Charge, utility: str, rep: str, seq: int) -> str:
    return _VERSIONS[charge.priced.plan.rendering](charge, utility, rep, seq)


def priced_fields(priced: Priced) -> dict[str, Any]:
    """`lines`, `unpriced` and `total`, as a charge has them."""
    fields: dict[str, Any] = orjson.loads(f"{{{lines_json(priced)}}}")
    return fields


@lru_cache(maxsize=16_384)
def _amount(cents: int) -> str:
    return str(from_cents(cents))


def _price_fields(price: Price) -> str:
    fields: dict[str, str | date | int | None] = {"unit": price.unit, "factor": f"{price.factor:f}"}
    fields["effective"] = price.effective
    fields |= {"assumed": True} if price.assumed or price.projected else {}
    fields |= {"provisional": True} if price.provisional else {}
    for name in ("standby_days", "period_days", "prorated_days", "month_days", "code"):
        if (value := getattr(price, name)) is not None:
            fields[name] = value
    return orjson.dumps(fields).decode()[1:-1]


@lru_cache(maxsize=4096)
def _form(plan: Plan) -> tuple[list[tuple[str, int, str]], str]:
    """For each line the text before its quantity, which quantity, and the text up to its amount; then the end."""
    lines = [
        (
            f'{{"rider":"{price.rider}","quantity":"',
            plan.units.index(price.unit),
            f'",{_price_fields(price)},"amount":"',
        )
        for price in plan.prices
    ]
    return lines, orjson.dumps([each._asdict() for each in plan.unpriced]).decode()


def lines_json(priced: Priced) -> str:
    plan, quantities, cents, forgone = priced.plan, priced.quantities, priced.cents, priced.forgone
    form, unpriced = _form(plan)
    texts = [f"{quantity:f}" for quantity in quantities]
    lines = [f"{head}{texts[at]}{middle}{_amount(c)}" for (head, at, middle), c in zip(form, cents, strict=True)]
    end = ""
    if forgone:
        lines = [
            f'{line}","forgone":"{_amount(gone)}' if gone else line for line, gone in zip(lines, forgone, strict=True)
        ]
        end = f',"forgone":"{_amount(sum(forgone))}"'
    listed = '"},'.join(lines) + '"}' if lines else ""
    return f'"lines":[{listed}],"unpriced":{unpriced},"total":"{_amount(sum(cents))}"{end}'


def _version_1(charge: Charge, utility: str, rep: str, seq: int) -> str:
    usage, priced, billed_on, due_on, kind, number, cause, cites_read, reverses_day = astuple(charge)
    read, day = quoted(usage.read), iso(billed_on)
    extra = "".join([f',"{name}":"{value:f}"' for name, value in usage.demands]) if usage.demands else ""
    if usage.estimated:
        extra += ',"estimated":true'
    if usage.suspect:
        extra += ',"suspect":true'
    if cause:
        extra += f',"cause":{quoted(cause)}'
    if reverses_day:
        extra += f',"reverses":{quoted(charge_id(usage, number - 1))}'
        extra += f',"reverses_invoice":"{utility}:{rep}:{iso(reverses_day)}"'
    if cites_read and usage.replaces:
        extra += f',"replaces":{quoted(usage.replaces)}'
    if cites_read and usage.transaction:
        extra += f',"transaction":{quoted(usage.transaction)}'
    return (
        f'{{"type":"charge","id":{quoted(charge.id)},"utility":"{utility}","rep":"{rep}","seq":{seq},'
        f'"kind":"{kind}","read":{read},"premise":{quoted(usage.premise)},"rate_class":"{usage.rate_class}",'
        f'"period_start":"{iso(usage.period_start)}","period_end":"{iso(usage.period_end)}",'
        f'"kwh":"{usage.kwh:f}"{extra},"billed_on":"{day}","due_on":"{iso(due_on)}",'
        f'"invoice":"{utility}:{rep}:{day}",{lines_json(priced)}}}'
    )


def _version_2(charge: Charge, utility: str, rep: str, seq: int) -> str:
    """A service fee. Its one price has the description as its reference."""
    words = charge.priced.plan.prices[0].reference
    description = f',"description":{quoted(words)}' if words else ""
    return f'{_version_1(charge, utility, rep, seq)[:-1]},"service":true{description}}}'


_VERSIONS: dict[int, Callable[[Charge, str, str, int], str]] = {1: _version_1, 2: _version_2}
