"""What the codes of a ReadingType, and of a reading's quality, say about the energy."""

from collections.abc import Mapping
from typing import NamedTuple

from riderflow.errors import Refused
from riderflow.files.usage.espi_feed import whole_number

_SERVICES = {"1": "gas", "2": "water"}
_COMMODITIES = {"7": "gas", "8": "gas", "9": "water", "10": "steam", "11": "water"}
_ELECTRICITY = ("0", "1", "2", "26")
_UNITS = {"169": "gas", "119": "gas", "128": "water", "38": "demand", "61": "demand", "80": "cost"}
_UNITS |= {"71": "apparent energy", "73": "reactive energy"}
_KINDS = {"3": "cost", "8": "demand", "37": "demand"}
_QUALIFIERS = {"2": "an average", "8": "a maximum", "9": "a minimum"}
_FLOWS = {"19": "reverse flow", "20": "forward plus reverse flow"}
_NET = "4"
_REGISTERS = ("1", "2", "3", "9", "13", "14")  # bulk, continuous, cumulative, summation, latching, bounded
_ONE_PHASE = {"128": "A", "129": "A", "64": "B", "65": "B", "32": "C", "33": "C"}
_ONE_PHASE |= {"512": "S1", "513": "S1", "528": "S1", "256": "S2", "257": "S2", "272": "S2"}
_DIVISIONS = {"tou": "time-of-use period", "cpp": "critical peak period", "consumptionTier": "tier"}

_ESTIMATES = {"8", "9", "12"}  # by reference day, by interpolation, projected
_DOUBTFUL = {"10": "questionable", "13": "of mixed quality", "15": "normalized for weather"}
_ALTERED = {"7": "edited by hand", "11": "derived", "16": "of a quality called other"}
_SOUND = {"0", "14", "17", "18", "19", "valid", "raw", "validated", "verified", "revenue-quality"}


class Energy(NamedTuple):
    """A series of electricity consumed."""

    power: int  # of ten, to kWh
    net: bool
    is_register: bool
    division: str
    part: str


def energy(point: Mapping[str, str], kind: Mapping[str, str]) -> Energy | str:
    """Or, in words, what the series is instead."""

    def code(name: str, values: Mapping[str, str] = kind) -> str:
        return (values.get(name) or "0").lstrip("0")[:20] or "0"

    if (service := code("kind", point)) != "0":
        return _SERVICES.get(service, f"service kind {service}")
    if (commodity := code("commodity")) not in _ELECTRICITY:
        return _COMMODITIES.get(commodity, f"commodity {commodity}")
    if (unit := code("uom")) != "72":
        return _UNITS.get(unit, f"unit {unit}" if kind.get("uom") else "an unstated unit")
    if (measure := code("kind")) not in ("0", "12"):
        return _KINDS.get(measure, f"measurement kind {measure}")
    if (qualifier := code("dataQualifier")) not in ("0", "12", "26"):  # none, normal, sum
        return _QUALIFIERS.get(qualifier, f"data qualifier {qualifier}")
    if (flow := code("flowDirection")) not in ("0", "1", _NET):
        return _FLOWS.get(flow, f"flow direction {flow}")
    if (accumulation := code("accumulationBehaviour")) not in ("0", "4", *_REGISTERS):
        return "instantaneous values" if accumulation in ("6", "12") else f"accumulation kind {accumulation}"
    if abs(power := whole_number(kind.get("powerOfTenMultiplier") or "0", "powerOfTenMultiplier")) > 12:
        raise Refused(f"powerOfTenMultiplier {power} is out of range")
    parts = {words: code(name) for name, words in _DIVISIONS.items() if code(name) != "0"}
    parts |= {"phase": phase} if (phase := _ONE_PHASE.get(code("phase"))) else {}
    part = ", ".join(f"{words} {number}" for words, number in parts.items())
    return Energy(power - 3, flow == _NET, accumulation in _REGISTERS, " and ".join(parts), part)


def quality(codes: str) -> tuple[bool, list[str]]:
    """Whether a reading with these qualities is an estimate, and what else should be said of it."""
    estimated, remarks = False, []
    for code in filter(None, codes.lower().split("|")):
        if code in _ESTIMATES or code.startswith(("estimat", "project")):
            estimated = True
        elif code in _ALTERED:
            remarks.append(f"{_ALTERED[code]}, and are taken as actual")
        elif code not in _SOUND:
            estimated = True
            remarks.append(f"{_DOUBTFUL.get(code, f'of quality {code[:40]!r}')}, and are taken as estimated")
    return estimated, remarks
