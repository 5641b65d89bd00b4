"""Business days: weekdays less the book's holidays."""

from datetime import date
from functools import cache

from riderflow.dates import DAY
from riderflow.errors import Refused
from riderflow.tariff.terms import CreditTerms


@cache
def public_holidays(country: str, year: int) -> frozenset[date]:
    import holidays  # slow to import, and most runs count no business days

    try:
        return frozenset(holidays.country_holidays(country, years=(year, year + 1)))
    except (NotImplementedError, AttributeError, TypeError):
        raise Refused(f"credit.holidays is {country!r}, not a country code such as US") from None


def cure_date(day: date, terms: CreditTerms) -> date:
    """The last of the business days that follow `day`."""
    left = terms.cure_business_days
    while left:
        day += DAY
        holiday = day in terms.extra_holidays or day in public_holidays(terms.holidays, day.year)
        left -= day.weekday() < 5 and not holiday
    return day
