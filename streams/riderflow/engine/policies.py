"""Flags that contradict a utility's billing policy."""

from collections.abc import Iterable
from datetime import date

from riderflow.deciding.utility import Utility
from riderflow.engine.commit import Decided
from riderflow.errors import Refused
from riderflow.events.reads import MeterRead
from riderflow.rating.selection import USUAL, Options


def check_batch(decided: Decided, flags: Options) -> None:
    for name, at in decided.fetched.known.utilities.items():
        if flags != USUAL and at.utility.schedule.policy.events:
            reads = (arrival.event for arrival in decided.batch if isinstance(arrival.event, MeterRead))
            check_flags(at.utility, flags, {read.period_end for read in reads if read.utility == name})


def check_flags(utility: Utility, flags: Options, read_dates: Iterable[date] = (date.max,)) -> None:
    """By default for the reads to come."""
    for day in sorted(read_dates):
        choices = utility.schedule.policy.on(day)
        if overruled := flags.overruled_by(choices):
            when = "" if day == date.max else f" for a read of {day}"
            raise Refused(
                f"--{overruled[0].replace('_', '-')} contradicts {utility.name}'s billing policy, under which"
                f"{when} {choices.in_words()}. Leave the flag out, or change the policy with `riderflow policy set`"
            )
