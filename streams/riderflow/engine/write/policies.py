"""Flags that contradict a utility's billing policy."""

from collections.abc import Iterable
from datetime import date

from riderflow.engine.tariffs import Utility
from riderflow.errors import Refused
from riderflow.rating.selection import Options


def check_flags(utility: Utility, flags: Options, read_dates: Iterable[date]) -> None:
    for day in sorted(read_dates):
        choices = utility.schedule.policy.on(day)
        if overruled := flags.overruled_by(choices):
            when = "" if day == date.max else f" for a read of {day}"
            raise Refused(
                f"--{overruled[0].replace('_', '-')} contradicts {utility.name}'s billing policy, under which"
                f"{when} {choices.in_words()}. Leave the flag out, or change the policy with `riderflow policy set`"
            )
