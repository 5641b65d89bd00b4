"""What came of some events, for whoever sent them."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import date

from riderflow.amounts import counted
from riderflow.deciding.records import Read
from riderflow.deciding.utility import Utility
from riderflow.events.ids import Key
from riderflow.events.reads import MeterRead
from riderflow.rating.selection import USUAL, Options

LISTED = 1000
READ_WARNINGS_LISTED = 20


def differences(first: Options, now: Options) -> str:
    pairs = zip(Options._fields, first, now, strict=True)
    return " and ".join(
        f"{'with' if was else 'without'} --{name.replace('_', '-')}" for name, was, new in pairs if was != new
    )


@dataclass
class Remarks:
    """Warnings. Those that could come with every read of a file are counted, and said once."""

    warnings: list[str] = field(default_factory=list)
    of_reads: list[str] = field(default_factory=list)  # the first few
    read_warnings: int = 0
    billed_later: Counter[tuple[str, date]] = field(default_factory=Counter)  # by utility and the day billed
    earliest_asked: date = date.max
    other_choices: Counter[str] = field(default_factory=Counter)  # reads sent again, by how they first came
    overruled: Counter[str] = field(default_factory=Counter)  # reads whose flags the policy overruled, by utility
    elsewhere: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))

    def warn_of(self, read: MeterRead, words: str) -> None:
        self.read_warnings += 1
        if len(self.of_reads) < READ_WARNINGS_LISTED:
            self.of_reads.append(f"read {read.id} of premise {read.premise}: {words}")

    def keep_choices(self, first: Options, now: Options) -> None:
        """For a read that is billed as it first came. Says so if a flag now asks for something else."""
        if any(asked and not had for had, asked in zip(first, now, strict=True)):
            self.other_choices[differences(first, now)] += 1

    def add(self, other: "Remarks") -> None:
        self.warnings += other.warnings
        self.of_reads += other.of_reads[: READ_WARNINGS_LISTED - len(self.of_reads)]
        self.read_warnings += other.read_warnings
        self.billed_later += other.billed_later
        self.earliest_asked = min(self.earliest_asked, other.earliest_asked)
        self.other_choices += other.other_choices
        self.overruled += other.overruled
        for key, premises in other.elsewhere.items():
            self.elsewhere[key] += premises

    def in_words(self) -> list[str]:
        words = [*self.warnings, *self.of_reads]
        if more := self.read_warnings - len(self.of_reads):
            words.append(f"and {counted(more, 'more warning')} of a premise's class or its 4CP kW")
        words += [
            f"{counted(count, 'read')} billed on {day} at {utility}, later than asked (from {self.earliest_asked}), "
            "because earlier days are closed. If they were closed by mistake, see `riderflow rebuild`"
            for (utility, day), count in self.billed_later.items()
        ]
        words += [
            f"{counted(count, 'read')} first came {how}, and stay billed that way. `riderflow policy set` changes how "
            "reads are billed"
            for how, count in self.other_choices.items()
        ]
        words += [
            f"{counted(count, 'read')} billed as {utility}'s billing policy says, and not as this process's flags do"
            for utility, count in self.overruled.items()
        ]
        return words + [
            f"{counted(len(premises), 'read')} billed at {utility}'s rates, with an ESI ID that is {other}'s, "
            f"such as {premises[0]}. If utility should be {other}, cancel and send again"
            for (utility, other), premises in self.elsewhere.items()
        ]


@dataclass
class Outcome:
    accepted: Counter[str] = field(default_factory=Counter)  # by type
    duplicates: int = 0
    rejected: int = 0
    rejections: list[dict[str, str]] = field(default_factory=list)  # the first LISTED
    remarks: Remarks = field(default_factory=Remarks)
    waiting: dict[Key, str] = field(default_factory=dict)  # with its place and what for
    freed: set[Key] = field(default_factory=set)
    suspect: Counter[str] = field(default_factory=Counter)  # by review
    suspects: list[str] = field(default_factory=list)  # the first LISTED, in words

    @property
    def warnings(self) -> list[str]:
        return self.remarks.in_words()

    def count_read(self, read: Read, utility: Utility, flags: Options) -> None:
        event, remarks = read.event, self.remarks
        self.accepted["meter_read"] += 1
        if read.review:
            self.suspect[read.review] += 1
            if len(self.suspects) < LISTED:
                state = "is held" if read.review == "late" else f"is suspect, and is {read.review}"
                self.suspects.append(f"read {event.id} of premise {event.premise} {state}: {read.why_in_review}")
        # A correction that names no day is expected to be billed on the first open one.
        if event.asks_for < utility.first_open_day and read.is_billed and (event.billed_on or len(read.chain) == 1):
            remarks.billed_later[utility.name, utility.first_open_day] += 1
            remarks.earliest_asked = min(remarks.earliest_asked, event.asks_for)
        policy = utility.rater.schedule.policy
        if policy.events and flags != USUAL and flags.overruled_by(policy.on(event.period_end)):
            remarks.overruled[utility.name] += 1

    def free(self, key: Key) -> None:
        self.waiting.pop(key, None)
        self.freed.add(key)

    def counts(self) -> dict[str, int]:
        decided = {"accepted": self.accepted.total(), "duplicates": self.duplicates, "rejected": self.rejected}
        suspect, held = self.suspect["billed"] + self.suspect["held"], self.suspect["held"] + self.suspect["late"]
        return decided | {"waiting": len(self.waiting), "suspect": suspect, "held": held}

    def add(self, other: "Outcome") -> None:
        self.accepted += other.accepted
        self.duplicates += other.duplicates
        self.rejected += other.rejected
        self.rejections += other.rejections[: LISTED - len(self.rejections)]
        self.remarks.add(other.remarks)
        for name in other.freed:
            self.waiting.pop(name, None)
        self.waiting |= other.waiting
        self.freed |= other.freed
        self.suspect += other.suspect
        self.suspects += other.suspects[: LISTED - len(self.suspects)]
