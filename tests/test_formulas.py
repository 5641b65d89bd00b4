"""Each formula on a small made-up case that can be followed by eye, and on the shared samples."""

import json
from decimal import Decimal

import pytest

from riderflow import api
from riderflow.tariff.formulas import catalog
from tests.market import books, jsonl, read
from tests.test_books import made_up_book

TSPS = [{"nwtr": 5, "bwtr": 3, "nl": 100}, {"nwtr": 2, "bwtr": 1, "nl": 200}]  # an increase of 400
EECRF = {"exp_p": 100, "rev_p": 10, "exp_a": 80, "rev_a": 85, "incent": 4, "cust_p": 200}
PCRF = {
    **{
        "ppc_cy": 900,
        "aac_cy": 60,
        "apc_rc_total": 50,
        "apc_cy_total": 100,
        "traf_cy": "0.9",
        "osm_cy": 100,
        "ror_at": "0.1",
    },
    "classes": {
        "home": {
            **{
                "caf_cy": "0.5",
                "ppc_rc": 90,
                "apc_rc": 20,
                "osm_rc": 10,
                "pcic_rc": 1000,
                "pcdep_rc": 50,
                "pcfit_rc": 30,
            },
            **{"pcot_rc": 20, "ctu": 10, "cbd_rc": 1000, "cbd_cy": 1100, "cbd_e": 10_000},
        }
    },
}


def text(factors):
    return {name: str(factor) for name, factor in factors.items()}


def given(inputs):
    return json.dumps(inputs).encode()


@pytest.mark.parametrize("name", catalog.FORMULAS)
def test_the_samples(cli, shared, name):
    folder = shared / "samples/formulas"
    assert (
        cli("factor", name, folder / f"{name}.json", "--json").json["factors"]
        == json.loads((folder / "expected.json").read_text())[name]
    )


def test_dcrf():
    # 1,000 × 10% + 30 + 20 + 10 = 160. The offset is 200 × 10% + (1,000 × 10% + 50 + 30 + 20) × 20% = 60.
    totals = {
        "dic_c": 2000,
        "dic_rc": 1000,
        "ror_at": "0.1",
        "depr_c": 40,
        "depr_rc": 10,
        "fit_c": 30,
        "fit_rc": 10,
        "ot_c": 20,
        "ot_rc": 10,
    }
    parts = {"dic_rc": 1000, "depr_rc": 50, "fit_rc": 30, "ot_rc": 20}
    classes = {
        "residential": {"distrev_rc": 200, "bd_rc": 100, "bd_c": 110},
        "wholesale_line": {"alloc": "0.3", "bd_rc": 50, "bd_c": 60, **parts},
    }
    # 100 × the book's 0.558203 ÷ 110, and 100 × 0.3 ÷ 60
    assert text(api.dcrf({**totals, "classes": classes})) == {"residential": "0.507457", "wholesale_line": "0.500000"}


def test_tcrf_2010():
    assert text(api.tcrf_2010({"tsps": TSPS, "classes": {"residential": {"bd": 100}}})) == {
        "residential": "1.774257"
    }  # 4 × 0.44356416


def test_tcrf_derives_the_prior_adjustments():
    # ADJ = 6 × (10 − 8) + 2 × 30 ÷ 6 + 4 × 12 ÷ 6 = 30. (400 ÷ 2 × 0.5 + 30) ÷ 1,000 = 0.13.
    own = {
        "alloc": "0.5",
        "bd": 1000,
        "adj_previous": 30,
        "adj_second_previous": 12,
        "periods": [{"exp": 10, "rev": 8}] * 6,
    }
    assert text(api.tcrf({"tsps": TSPS, "classes": {"residential": own}})) == {"residential": "0.130000"}


def test_tc_rescales_around_an_empty_class_and_takes_the_split_as_given():
    # The shares become 0.625 and 0.375. (625 + 5) ÷ 1,000; 375 × 0.2 ÷ 500; 375 × 0.8 ÷ 100.
    split = {"small_share": "0.2", "small_kwh": 500, "large_kw": 100}
    classes = {
        "residential": {"raaf": "0.5", "a": 5, "k": 1000},
        "secondary": {"raaf": "0.3", "a": 0, "k": 1, "split": split},
        "lighting": {"raaf": "0.2", "a": 0, "k": 0},
    }
    assert text(api.tc({"tc": 1000, "classes": classes})) == {
        "residential": "0.630000",
        "secondary_small": "0.150000",
        "secondary_large": "3.000000",
    }


@pytest.mark.parametrize(
    ("k", "triggered", "factors"),
    [
        (45, True, {"a": "6.250000", "b": "8.333333"}),  # b pays 500 × 45 ÷ 90 = 250, and half of the other 250
        (90, False, {"a": "5.000000", "b": "5.555556"}),
    ],
)
def test_tc_true_up(cli, k, triggered, factors):
    classes = {name: {"raaf": "0.5", "a": 0, "k": units, "k_1999": 100} for name, units in (("a", 100), ("b", k))}
    found = cli(
        "factor", "tc-true-up", "-", "--json", stdin=given({"tc": 1000, "true_up_on": "2010-08-27", "classes": classes})
    ).json
    assert (found["factors"], found["triggered"], found["file_by"]) == (factors, triggered, "2010-05-29")


@pytest.mark.parametrize("empty", [None, "primary"])
@pytest.mark.parametrize(("name", "symbol"), [("tc", "allocated"), ("tc-true-up", "(g)")])
def test_the_allocated_amounts_add_up_to_the_requirement(shared, name, symbol, empty):
    inputs = json.loads((shared / f"samples/formulas/{name}.json").read_text())
    inputs["classes"].pop(empty, None)
    allocated = sum(
        term.value for term in catalog.compute(name, inputs, books()["oncor"]).terms if term.symbol == symbol
    )
    assert allocated == int(inputs["tc"]) + sum(int(each["a"]) for each in inputs["classes"].values())


def test_eecrf():
    assert text(api.eecrf({"classes": {"residential": EECRF}})) == {"residential": "0.45"}  # 89 ÷ 200 = 0.445


def test_pcrf():
    # APC_M is 40, so the cost is 1,000 × 0.9 − 100 = 800. (400 − 100 × 1.1 − 200 × 0.1 + 10) ÷ 10,000.
    assert text(api.pcrf(PCRF)) == {"home": "0.028000"}


def test_nbt_interest_runs_to_the_mid_point():
    # January to the middle of June–November is 8 months: 1,200 × 6% × 8 ÷ 12 = 48. (752 + 1,200 + 48) ÷ S ÷ 0.8.
    own = {"c": 752, "s": 700, "balances": [{"month": "2016-01", "amount": 1200}]}
    found = api.nbt({"t": "0.2", "recovery_start": "2016-06", "classes": {"residential": own, "large_ci": own}})
    assert text(found) == {"residential": "3.57143", "large_ci": "3.57"}


@pytest.mark.parametrize(("cap", "factor"), [({}, "0.25000"), ({"legal_rate": "0.015"}, "0.24850")])
def test_tsc_has_working_capital_and_prime_interest(cap, factor):
    # (220 + 2 × 278 + 1,200 + 1,200 × 3% × 8 ÷ 12) ÷ 10,000 ÷ 0.8
    own = {"c": 220, "mw": 2, "s": 10_000, "balances": [{"month": "2016-01", "amount": 1200, "prime": "0.03"}]}
    assert text(api.tsc({"t": "0.2", "recovery_start": "2016-06", "classes": {"residential": own}, **cap})) == {
        "residential": factor
    }


@pytest.mark.parametrize(
    ("name", "inputs", "said"),
    [
        ("eecrf", {"classes": {"residential": {**EECRF, "cust_p": 0}}}, "classes.residential.cust_p: is zero"),
        ("tcrf-2010", {"tsps": TSPS, "classes": {"residential": {}}}, "classes.residential.bd is missing"),
        ("tcrf-2010", {"tsps": TSPS, "classes": {"residential": {"bd": 1, "alloc": 47}}}, "Write 47% as 0.47"),
        ("tcrf-2010", {"tsps": TSPS, "classes": {"homes": {"bd": 1}}}, "classes.homes.alloc is missing"),
        ("nbt", {"t": 1, "classes": {"residential": {"c": 1, "s": 1}}}, "divides by 1 − T"),
        ("tc", {"tc": 1, "classes": {"residential": {"a": 0, "k": 0}}}, "divides by k"),
    ],
)
def test_a_bad_input_is_named(cli, name, inputs, said):
    ran = cli("factor", name, "-", stdin=given(inputs))
    assert (ran.code, said in ran.err) == (2, True), ran.err


def test_a_float_is_refused():
    with pytest.raises(api.Refused, match="is a float"):
        api.pcrf({**PCRF, "ror_at": 0.1})


@pytest.mark.parametrize("name", catalog.FORMULAS)
def test_a_template_explains_each_symbol_and_asks_for_what_is_left_blank(cli, name):
    template = cli("factor", name, "--template").out
    assert "<None>" not in template
    ran = cli("factor", name, "-", stdin=template.encode())
    assert (ran.code, "missing" in ran.err or "empty" in ran.err) == (2, True)


@pytest.mark.parametrize(("incent", "code", "difference"), [(93, 0, "0.00"), (4, 1, "-0.44")])
def test_against_the_book(cli, incent, code, difference):
    inputs = given({"classes": {"residential": {**EECRF, "incent": incent}}})
    ran = cli("factor", "eecrf", "-", "--against", "2010-06-14", "--json", stdin=inputs)
    assert (ran.code, ran.json["against"][0]["book"], ran.json["against"][0]["difference"]) == (
        code,
        "0.89",
        difference,
    )


def test_a_filing_becomes_a_rate_change_for_a_dry_run(cli):
    cli("run", "-", stdin=jsonl(read(utility="peco", rate_class="RH", kwh="1000")))
    inputs = given({"t": 0, "classes": {"residential": {"c": 4, "e": 0, "i": 0, "s": 1000}}})
    made = cli("factor", "nbt", "-", "--effective", "2010-06-01", stdin=inputs)
    assert made.lines[0]["factors"] == {"R": "0.00400", "RH": "0.00400"}
    assert Decimal(cli("run", "-", "--dry-run", "--json", stdin=made.out.encode()).json["impact"]["amount"]) == Decimal(
        "0.55"
    )


def test_a_computed_pcrf_is_billed_through_a_users_own_book(cli, tmp_path):
    book = made_up_book(tmp_path, "PCRF", "effective,home\n")
    made = cli("factor", "pcrf", "-", "--rates", book, "--effective", "2020-01-01", stdin=given(PCRF)).out.encode()
    cli(
        "run",
        "-",
        "--rates",
        book,
        stdin=made + jsonl(read(utility="acme", rate_class="home", end="2020-02-01", kwh="1000")),
    )
    assert [(line["rider"], line["amount"]) for line in cli("events").lines[0]["lines"]] == [("PCRF", "28.00")]
