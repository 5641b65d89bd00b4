"""A rejected input as the form of the event that it was meant to be."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from riderflow.bank.advices import id_by_trace
from riderflow.deciding.intake import ID_IS_TAKEN
from riderflow.desk import dead_letters
from riderflow.errors import Refused, printable
from riderflow.events.codec import MODELS, Incoming, from_fields
from riderflow.events.rejected_input import bare, is_unreadable, salvaged
from riderflow.files import cells
from riderflow.files.event_rows import SIGNS
from riderflow.reports import status
from riderflow.store import accounts
from riderflow.store.rejected import Rejection
from riderflow.web import forms
from riderflow.web.access import Visit
from riderflow.web.event_forms import EventForm, Offers, offers_of_account
from riderflow.web.pages import link
from riderflow.web.wording import label

KINDS = [kind for kind in MODELS if kind not in ("billing_policy", "rates_confirmed")]  # those have their own pages
_IDS = ("replaces", "read")  # shown only if the input has them


class Mending(NamedTuple):
    rejection: Rejection
    form: EventForm | None  # None until a person says which kind of event it is
    left_out: dict[str, str]  # what the input has that no field takes


def of(visit: Visit, name: str, typed: Mapping[str, str]) -> Mending:
    """What was `typed` so far decides which book's fields, and which account's invoices, are offered."""
    kept = dead_letters.to_mend(visit.engine, name)
    sent = salvaged(kept.input)
    given = {bare(key): value for key, value in sent.items() if value not in (None, "")}
    kind = typed.get("kind_of_event") or _kind_of(given)
    if kind not in KINDS:
        return Mending(kept, None, {})
    books = visit.engine.books_in_force()
    utility = cells.one_of(typed.get("utility") or str(given.get("utility", "")), books)
    book = books.get(utility)
    rider = cells.one_of(typed.get("rider") or str(given.get("rider", "")), book.riders if book else ())
    given |= _flattened(given)
    if given.get("withheld") is True:  # the form takes an amount
        given["withheld"] = given.get("amount", "")
    defaults: dict[str, Any] = {"utility": utility, "rider": rider}
    orders = cells.Notation.dates_shown(map(str, given.values()))  # how the rest of its file wrote them is not kept
    notation = cells.Notation(dates=orders.pop() if len(orders) == 1 else None)
    for field in forms.fields(kind, ("utility", "rider"), book, rider):
        for key in {bare(field.name), bare(field.name.removeprefix(forms.FACTOR))} & given.keys():
            defaults[field.name] = _as_typed(field, given[key], notation)
    defaults |= {key: str(value) for key, value in given.items() if key.startswith(forms.ALLOCATION)}
    fixed: dict[str, Any] = {key: None for key in _IDS if key not in defaults and not _is_required(kind, key)}
    if not is_unreadable(kept.input):  # a table's cells were never parsed
        fixed |= {key: sent[key] for key in forms.NEVER_ASKED & sent.keys() - {"type", "id"}}
    if "id" in given and ID_IS_TAKEN not in kept.reason:
        defaults["id"] = str(given["id"]).strip()
    picks, suggestions = _offers(visit, utility, typed.get("rep") or str(given.get("rep", "")))
    picks = {**picks, "utility": {each: each for each in books}}
    if book and kind == "rate_change":
        picks["rider"] = {each: each for each in book.riders}
    address, title = link("rejected", "mend", rejection=name, kind_of_event=kind), f"Mend: {label(kind)}"
    form = EventForm(
        kind, title, printable(kept.message.place), address, "/rejected", fixed, defaults, picks, suggestions, book
    )
    return Mending(kept, form, _left_out(sent, [*defaults, *fixed]))


def _is_required(kind: str, name: str) -> bool:
    return name in MODELS[kind].model_fields and MODELS[kind].model_fields[name].is_required()


def _kind_of(given: Mapping[str, Any]) -> str:
    if (stated := cells.one_of(str(given.get("type", "")), MODELS)) in MODELS:
        return stated
    return next((kind for kind, signs in SIGNS.items() if signs <= given.keys() and "type" not in given), "")


def _flattened(given: Mapping[str, Any]) -> dict[str, Any]:
    factors, parts = given.get("factors"), given.get("allocations")
    found = (
        {bare(f"{forms.FACTOR}{column}"): value for column, value in factors.items()}
        if isinstance(factors, dict)
        else {}
    )
    for part in parts if isinstance(parts, list) else ():
        if isinstance(part, dict):
            found[f"{forms.ALLOCATION}{printable(str(part.get('invoice')))}"] = part.get("amount", "")
    return found


def _as_typed(field: forms.Field, value: object, notation: cells.Notation) -> object:
    """As it was sent, unless it can be read in only one way."""
    text = printable(str(value).strip())
    with suppress(Refused):
        if field.input == "flag":
            return cells.flag(text)
        if field.input == "date":
            return notation.day(text)
    return cells.one_of(text, field.choices)


def _offers(visit: Visit, utility: str, rep: str) -> tuple[Offers, Offers]:
    with visit.engine.reading() as db:
        reps = {"rep": {ref.rep: "" for ref in accounts.refs(db, utility=utility)}}
        if rep not in reps["rep"]:
            return {}, reps
        picks, suggestions = offers_of_account(
            db, next(status.subjects(db, visit.engine.tariffs, None, rep, utility, now=True))
        )
    return picks, {**suggestions, **reps}


def _left_out(sent: Mapping[str, Any], used: Collection[str]) -> dict[str, str]:
    known = {bare(each) for name in used for each in (name, name.removeprefix(forms.FACTOR))} | {
        "type",
        "id",
        "factors",
    }
    unused = ((key, value) for key, value in sent.items() if bare(key) not in known and value not in (None, ""))
    return {printable(key)[:64]: printable(str(value))[:200] for key, value in unused}


def event(form: EventForm, typed: Mapping[str, str]) -> Incoming:
    """It keeps the sender's id where it can, so that it counts once if the sender mends it too."""
    given = forms.values(form.fields, typed) | form.fixed
    given = {
        key: value for key, value in given.items() if value not in (None, False, []) or _is_required(form.kind, key)
    }
    name = form.defaults.get("id") or ""
    if form.kind == "payment" and "trace" in given and (not name or name.startswith("trace:")):
        name = id_by_trace(given.get("rep"), given["trace"])
    if not (name and name.isprintable() and len(name) <= 200):
        name = forms.new_id(form.kind, given, form.address)
    return from_fields({**given, "type": form.kind, "id": name})
