"""The formulas by name: running one, its template, and the book columns that its factors fill."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple, get_args, get_origin

from pydantic import BaseModel

from riderflow.errors import Refused, unknown
from riderflow.events.codec import validated
from riderflow.tariff.book import Book, Rider
from riderflow.tariff.formulas import distribution, peco, purchased_power, transition, transmission
from riderflow.tariff.formulas.working import Working


class Formula(NamedTuple):
    inputs: type[BaseModel]
    compute: Callable[[Any, Rider | None], Working]
    utility: str | None
    riders: tuple[str, ...]  # the first gives allocators and constants


FORMULAS = {
    "dcrf": Formula(distribution.Dcrf, distribution.dcrf, "oncor", ("DCRF", "WDCRF")),
    "tcrf": Formula(transmission.HalfYear, transmission.tcrf, "oncor", ("TCRF",)),
    "tcrf-2010": Formula(transmission.Annual, transmission.tcrf_2010, "oncor", ("TCRF",)),
    "tc": Formula(transition.Tc, transition.tc, "oncor", ("TC1",)),
    "tc-true-up": Formula(transition.TrueUp, transition.tc_true_up, "oncor", ("TC1",)),
    "eecrf": Formula(distribution.Eecrf, distribution.eecrf, "oncor", ("EECRF",)),
    "pcrf": Formula(purchased_power.Pcrf, purchased_power.pcrf, None, ("PCRF",)),
    "tsc": Formula(peco.Tsc, peco.surcharge, "peco", ("TSC",)),
    "nbt": Formula(peco.Nbt, peco.surcharge, "peco", ("NBT",)),
}


def formula(name: str) -> Formula:
    if name.lower() not in FORMULAS:
        raise unknown("formula", name, FORMULAS)
    return FORMULAS[name.lower()]


def compute(name: str, inputs: object, book: Book | None, rider: str | None = None) -> Working:
    chosen = formula(name)
    if not isinstance(inputs, Mapping):
        raise Refused("the input is a JSON object. --template prints one to fill in")
    checked: Any = validated(chosen.inputs, inputs)
    if not checked.classes:
        raise Refused("classes is empty")
    if book is None:
        return chosen.compute(checked, None)
    return chosen.compute(checked, book.rider(rider) if rider else book.riders.get(chosen.riders[0]))


def template(name: str) -> dict[str, Any]:
    """Each value says what to put in its place."""
    blank: dict[str, Any] = _blank(formula(name).inputs, None, 1)
    return blank


def _blank(annotation: Any, meaning: str | None, count: int) -> Any:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {
            name: _blank(
                field.annotation, field.description, max([1, *(getattr(m, "min_length", 1) for m in field.metadata)])
            )
            for name, field in annotation.model_fields.items()
        }
    parts = get_args(annotation)
    if get_origin(annotation) is dict:
        return {"residential": _blank(parts[1], None, 1)}
    if type(None) in parts:
        return _blank(parts[0], meaning, count)
    if len(parts) == 1:
        return [_blank(parts[0], None, 1)] * count
    return f"<{meaning}>"


def without_blanks(inputs: Any) -> Any:
    """A filled-in template less the lines left as they were, so that those are optional or missing."""
    if isinstance(inputs, list):
        return [item for item in map(without_blanks, inputs) if item != {}]
    if not isinstance(inputs, dict):
        return inputs
    kept = {key: without_blanks(value) for key, value in inputs.items() if not _is_blank(value)}
    return {key: value for key, value in kept.items() if value or key not in ("split", "balances")}


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and value.startswith("<") and value.endswith(">")


def columns(name: str, work: Working, book: Book, rider: str | None) -> tuple[dict[str, dict[str, Decimal]], list[str]]:
    """The factors by rider and column, and the classes that fit no column."""
    names = [rider] if rider else [each for each in formula(name).riders if each in book.riders]
    riders = [book.rider(each) for each in names or formula(name).riders]
    placed: dict[str, dict[str, Decimal]] = {}
    homeless = []
    for rate_class, factor in work.factors.items():
        group = peco.GROUPS.get(rate_class, ())
        fits = [(each, c) for each in riders for c in each.columns if c == rate_class or c in group]
        fits = fits or [(each, c) for each in riders for c in each.columns if each.payers(c) == (rate_class,)]
        for each, column in fits:
            placed.setdefault(each.name, {})[column] = factor
        if not fits:
            homeless.append(rate_class)
    return placed, homeless
