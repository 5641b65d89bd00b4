"""The words that pages use for fields, and for messages that were written with the command line in mind."""

import re

from riderflow.events.codec import MODELS

_WORDS = {
    **{word.lower(): word for word in ("REP", "DUNS", "POLR", "EFT", "NCP", "CP", "PLC", "IDR", "kW", "kWh", "kVA")},
    "sesco": "SESCO",
    "4cp": "4CP",
    "sp": "S&P",
    "moodys": "Moody's",
    "cancelled": "canceled",
}
_LABELS = {
    "past_limit": "Reason to bill past the limit",
    "four_cp_kw": "4CP kW",
    "from_rep": "REP that owed it",
    "voided": "Void",
    "as_of": "At the end of",
    "late_1_10": "1–10 days late",
    "late_11_40": "11–40 days late",
    "late_41_90": "41–90 days late",
    "late_over_90": "Over 90 days late",
}
# What to do in the console, where a message names a flag or a command. The first that fits is used.
_IN_THE_CONSOLE = {
    "Turn it into reads with `riderflow import`": "Upload it as a usage download",
    "Turn its 867s into reads with `riderflow import`": "Upload it as a usage download",
    ": see `riderflow repeats list`": ", under Work lists",
    ": see `riderflow template bill`": "",
    ": see `riderflow template`": "",
    "`riderflow rejected list`": "The work list",
    "`riderflow waiting list`": "The work list",
    "`riderflow suspect list`": "The work list",
    "`riderflow reconcile`": "The page of unclaimed cash",
    "`riderflow policy set`": "the Policy page",
    "with `riderflow rates set`": "on its own page",
    "void the change: `riderflow rates undo ID`": "undo it on the rider's page",
    "see `riderflow rebuild`": "have the store rebuilt",
    "`riderflow rebuild` makes": "A rebuild makes",
    "`riderflow rates sync`": "a sync of the rate books",
    "a billing policy or --with-base": "a billing policy",
    "Pass --decimal point or --decimal comma": "Choose the decimal mark",
    "Pass --dates mdy or --dates dmy": "Choose how dates are written",
    "pass --dates dmy": "choose “Day first”",
    "Pass --allow-test": "Tick “Take an 867 that is marked as a test”",
    "Pass --rate-class, or list it in --premises": "Choose one",
    "Pass --rep, or send a rep_registered": "Fill in the REP, or register it",
    "send rep_registered for": "register",
    "with a past_limit reason": "with a reason",
    "Give past_limit, a reason": "Give a reason",
    "withheld.bool: should be a valid boolean; withheld.function-plain[check()]": "withheld",
    " As true, all of it.": "",
    "like --columns ": "like ",
    "--until": "“Up to, not including”",
    "--from": "“Served from”",
    "Pass --": "Fill in --",
    "pass --": "fill in --",
}
_FIELDS = {name for kind, model in MODELS.items() for name in (kind, *model.model_fields)}
_QUOTED = r"(?<!\w)'[^']*'(?!\w)|\"[^\"]*\""  # a sender's own text, which stays as it is
_OWN_ID = re.compile(r" \(console-[0-9a-f]{16}\)|[ :]console-[0-9a-f]{16}\b")  # which nobody has seen
_TOKEN = re.compile(
    rf"{_QUOTED}|(?<![\w-])--(?P<flag>[a-z][a-z-]*)"
    r"|(?<![\w-])(?<!like )[\w-]+:[\w-]+:(?P<invoice>\d{4}-\d\d-\d\d)(?![\w-])"
    r"|(?<![\w:./-])(?P<field>kwh|idr|[a-z0-9]+(?:_[a-z0-9]+)+)(?![\w-]|[:./]\w)"
)


def label(name: str) -> str:
    first, *rest = name.removeprefix("factor.").split("_")
    return _LABELS.get(name) or " ".join(
        [_WORDS.get(first, first[:1].upper() + first[1:]), *(_WORDS.get(w, w) for w in rest)]
    )


def words(name: object) -> str:
    """As `label`, for the middle of a sentence."""
    text = label(str(name))
    return text[0].lower() + text[1:] if text[1:2].islower() and str(name)[0].islower() else text


def _in_words(found: re.Match[str]) -> str:
    if flag := found["flag"]:
        return f"“{label(flag.replace('-', '_'))}”"
    if found["invoice"]:
        return f"the invoice of {found['invoice']}"
    name = found["field"] or ""
    return words(name) if name in _FIELDS or name.endswith(("_kw", "_kva", "_charge")) else found[0]


def plain(message: object) -> str:
    """With the page's own labels in place of flags, commands and the names of fields."""
    text = re.sub(r"\bfactors\.(?=\w+: )", "the factor for ", str(message))
    text = _OWN_ID.sub("", text)
    for theirs, ours in _IN_THE_CONSOLE.items():
        text = text.replace(theirs, ours)
    return _TOKEN.sub(_in_words, text).replace("`", "")


def sentence(message: object) -> str:
    text = plain(message).rstrip(".")
    start = text[:1] if text.startswith("kW") else text[:1].upper()
    return f"{start}{text[1:]}{'' if text.endswith('?') else '.'}"
