"""The simulation's first seeds. `make simulate` runs many more."""

import pytest

from tests import simulation as s

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(6))
def test_every_invariant_holds_in_a_simulated_market(seed):
    assert s.check(seed).locks


@pytest.mark.parametrize(
    "invariant",
    [s.cash_always_counts, s.relief_is_capped_and_never_dropped, s.no_credit_comes_from_nothing, *s.OF_A_PAYER],
)
def test_the_superseded_rules_fail_the_simulation(invariant):
    subject = s.Payer if invariant in s.OF_A_PAYER else s.Simulation
    with pytest.raises(AssertionError):
        for seed in range(30):
            invariant(subject(seed, rules=1))


def test_the_second_rules_fail_it_on_a_slip():
    with pytest.raises(AssertionError):
        for seed in range(1, 10):
            s.a_slip_undone_on_its_day_changes_nothing(s.Simulation(seed, rules=2))


def test_paying_sooner_costs_no_cent_where_an_invoice_has_both_receivables():
    s.paying_sooner_or_more_does_no_harm(s.Payer(160))


def test_a_status_is_posted_again_when_a_late_fact_changes_only_its_reason():
    """In this market the default first names an invoice, and with hindsight a refund that is owed back."""
    posted = s.Simulation(17).published("PAYS", "status_changed", status="default", date="2010-04-27")
    assert "oncor:PAYS:2010-03-12" in posted[0]["reason"]
    assert "refund:" in posted[-1]["reason"]
