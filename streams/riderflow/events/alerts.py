"""What the monitor writes."""

from datetime import date as Date
from typing import Literal

from pydantic import BaseModel, Field

from riderflow.events.outgoing import Amount

Kind = Literal["late", "default", "cured", "due_soon", "balance_differs", "not_closing"]


class Alert(BaseModel, frozen=True):
    """Something about an account or a utility that a person should look at."""

    type: Literal["alert"] = "alert"
    id: str = Field(description="It follows from the cause, so an alert that comes again has the same one.")
    kind: Kind
    utility: str
    rep: str | None = None
    date: Date = Field(description="Of the event that raised it; the due date; or the last close that was seen.")
    message: str
    seq: int | None = Field(None, description="Of the event that raised it.")
    invoice: str | None = None
    amount: Amount | None = None
