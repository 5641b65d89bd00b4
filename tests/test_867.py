"""Importing X12 867s."""

import random
from pathlib import Path

import pytest

from tests.edi import ESI_ID, MONTH, interchange, loop, transaction, usage
from tests.market import jsonl

HOME = ["--rep", "A", "--rate-class", "residential"]


def imported(cli, text, *options):
    return cli("import", "-", *options or HOME, stdin=text.encode())


def intervals(kind):
    ends = [f"{minutes // 60:02}{minutes % 60:02}" for minutes in range(15, 1440, 15)] + ["2359"]
    pairs = [(f"QTY*QD*{'2.5' if end == '1800' else '.5'}", f"DTM*194*20261118*{end}") for end in ends]
    return [f"PTD*{kind}", "REF*MT*KH015", "REF*6W*1", *(segment for pair in pairs for segment in pair)]


ONE_DAY = ["DTM*150*20261118", "DTM*151*20261118"]
EXCHANGED = [
    *loop("PL***MG*OLD", 500, dates=["DTM*150*20261019", "DTM*514*20261101"]),
    *loop("PL***MG*NEW", 700, dates=["DTM*514*20261101", "DTM*151*20261118"]),
]
UNDERSTOOD = {
    "a summary and its detail": (usage(), {"kwh": "1200", "period_end": "2026-11-18", "utility": "oncor"}),
    "outflow": ([*usage(640), *loop("PL***MG*M1", 310, "REF*JH*I")], {"kwh": "640"}),
    "demand": (
        [*usage(), *loop("SU", 44, "MEA**ZA*.7", unit="K1MON", quality="KA"), *loop("PL***MG*M1", 44, unit="K1MON")],
        {"ncp_kw": "44", "power_factor": "0.7", "estimated": True},
    ),
    "a meter that subtracts": ([*loop("PL***MG*A", 900), *loop("PL***MG*B", 100, "REF*JH*S")], {"kwh": "800"}),
    "a meter exchange": (EXCHANGED, {"kwh": "1200", "period_start": "2026-10-19", "period_end": "2026-11-18"}),
    "times of use": (loop("PL***MG*M1", 900, "MEA**PRQ*600****41", "MEA**PRQ*300****42"), {"kwh": "900"}),
    "unmetered": (["PTD*BD", "QTY*QD*210*EA>>2>KH>>105", *MONTH], {"kwh": "210", "devices": "2", "unmetered": True}),
    "kinds of device": (
        [
            "PTD*BD",
            "REF*PRT*SD*028000",
            "QTY*QD*210*EA>>2>KH>>105",
            *MONTH,
            "PTD*BD",
            *MONTH,
            "REF*PRT*MV",
            "QTY*QD*70",
        ],
        {"kwh": "280", "unmetered": True},
    ),
    "units in the quantities": (
        ["PTD*SU", *MONTH, "REF*MT*KHMON", "QTY*QD*900*KH", "PTD*SU", *MONTH, "QTY*QD*44*K1>"],
        {"kwh": "900", "ncp_kw": "44"},
    ),
    "intervals": (
        [*loop("BO***MG*M1", 50, dates=ONE_DAY), *intervals("PM***MG*M1")],
        {"kwh": "50", "ncp_kw": "10.0", "period_start": "2026-11-18", "period_end": "2026-11-19"},
    ),
}
REFUSED = {
    "does not agree": [*loop("SU", 1200), *loop("PL***MG*M1", 1201)],
    "mobile generation": [*usage(), *loop("PL***MG*M2", 5, "REF*JH*M")],
    "PTD06": loop("PL***MG*M1*AI", 5),
    "K2MON": [*usage(), *loop("SU", 5, unit="K2MON")],
    "not that of its loop": ["PTD*SU", *MONTH, "REF*MT*KHMON", "QTY*QD*9*K1"],
    "is not KH": ["PTD*SU", *MONTH, "REF*MT*KHMON", "QTY*QD*9*KH>1>1000"],
    "no REF MT": ["PTD*SU", *MONTH, "QTY*QD*9"],
    "neither": loop("SU", 5, quality="87"),
    "zero or more": loop("SU", -5),
    "MEA**XX": loop("SU", 5, "MEA**XX*2"),
    "second total": [*loop("SU", 5), *loop("SU", 5)],
    "kVA": [*usage(), *loop("SU", 5, unit="K4MON")],
    "do not fill": intervals("PM***MG*M1")[:-20],
    "both its start": loop("SU", 5, dates=MONTH[:1]),
}


@pytest.mark.parametrize("case", UNDERSTOOD)
def test_what_is_understood(cli, case):
    body, expected = UNDERSTOOD[case]
    ran = imported(cli, interchange(transaction(body)))
    assert (ran.code, {name: ran.lines[0].get(name) for name in expected}) == (0, expected)
    assert ("310 kWh of outflow" in ran.err) == (case == "outflow")


@pytest.mark.parametrize("words", REFUSED)
def test_what_is_not_understood_refuses_its_transaction_and_the_others_go_on(cli, words):
    ran = imported(cli, interchange(transaction(REFUSED[words], "BAD"), transaction(usage(), "GOOD")))
    assert (ran.code, [line["transaction"] for line in ran.lines]) == (1, ["GOOD"])
    assert "transaction BAD" in ran.err and words in ran.err


WRITTEN = {
    "a segment a line": lambda text: text.replace("~", "\n").replace("*", "~"),
    "line breaks after segments": lambda text: text.replace("~", "~\r\n"),
    "blank lines": lambda text: "\n" + text.replace("~", "\n\n"),
    "wrapped at 80": lambda text: "\n".join(text[at : at + 80] for at in range(0, len(text), 80)),
    "no last terminator": lambda text: text[:-1],
}


@pytest.mark.parametrize("way", WRITTEN)
def test_the_delimiters_come_from_each_isa(cli, way):
    first, second = (interchange(transaction(usage(), name)) for name in "AB")
    assert [line["transaction"] for line in imported(cli, first + WRITTEN[way](second)).lines] == ["A", "B"]


def test_a_file_cut_anywhere_is_noticed_and_prints_nothing(cli):
    text = interchange(transaction(usage()), transaction(usage(), "T2"))
    for wrong in (*(text[:end] for end in range(5, len(text) - 2, 23)), text.replace("GE*2", "GE*3"), text + "junk"):
        assert imported(cli, wrong)[:2] == (2, "")
    assert "SE counts" in imported(cli, text.replace("REF*JH*A~", "", 1)).err


@pytest.mark.parametrize("order", ["OCR", "ORC", "COR", "CRO"])
def test_a_cancel_and_its_replacement_in_any_order(cli, order):
    made = {
        "O": transaction(usage(1200)),
        "C": transaction(usage(1200), "T2", "01", made="20261125"),
        "R": transaction(usage(1000), "T3", "05", made="20261125"),
    }
    events = imported(cli, interchange(*map(made.get, order))).out.encode()
    for _ in range(2):
        cli("run", "-", "--with-base", stdin=events)
    assert (cli("status", "--json").json[0]["balance"], cli("verify").code) == ("72.74", 0)  # for 1,000 kWh


def test_history_is_the_past_an_initial_read_is_no_usage_and_a_test_is_asked_for(cli):
    months = [
        "QTY*QD*900",
        "DTM*150*20260819",
        "DTM*151*20260919",
        "QTY*QD*800",
        "DTM*150*20260919",
        "DTM*151*20261019",
    ]
    history = transaction(["PTD*PL***MG*M1", "REF*MT*KHMON", *months], purpose="52")
    text = interchange(history, transaction([], "T2", "SU"), test="T")
    assert imported(cli, text).code == 2
    ran = imported(cli, text, *HOME, "--allow-test")
    assert ([(line["kwh"], line["history_only"]) for line in ran.lines], "initial read" in ran.err) == (
        [("900", True), ("800", True)],
        True,
    )


def test_unmetered_history_may_name_its_devices(cli):
    months = [("20260819", "20260919"), ("20260919", "20261019")]
    pieces = [["QTY*QD*120*EA>>3>KH>>40", f"DTM*150*{start}", f"DTM*151*{end}"] for start, end in months]
    ran = imported(cli, interchange(transaction(["PTD*BD", "REF*PRT*SD*009500", *pieces[0], *pieces[1]], purpose="52")))
    assert [(line["kwh"], line["devices"], line["history_only"]) for line in ran.lines] == [("120", "3", True)] * 2


def test_acknowledgments_are_passed_over(cli):
    text = interchange(transaction(usage()))
    with_ta1 = text.replace("GS*", "TA1*000000044*261119*0700*R*001~TA1*000000045*261119*0700*A*000~GS*")
    only_ta1 = text[: text.index("GS*")] + "TA1*000000046*261119*0700*A*000~IEA*0*000000001~"
    a_997 = interchange(["AK1*IN*7", "AK9*A*1*1*1"]).replace("ST*867", "ST*997").replace("GS*PT", "GS*FA")
    ran = imported(cli, only_ta1 + a_997 + with_ta1)
    assert (ran.code, ran.lines) == (0, imported(cli, text).lines)
    assert "interchange 000000044 was rejected" in ran.err and "acknowledgment (997)" in ran.err


def test_the_class_comes_from_a_table_and_the_rep_from_its_duns(cli):
    cli(
        "run",
        "-",
        stdin=jsonl(
            {
                "type": "rep_registered",
                "id": "g",
                "utility": "oncor",
                "rep": "OURS",
                "date": "2026-01-05",
                "duns": "000000001",
            }
        ),
    )
    Path("premises.csv").write_text(f"ESI ID,rate_class,idr,four_cp_kw,flags\n{ESI_ID},Secondary Large,yes,30,sesco\n")
    text = interchange(transaction(usage()), transaction(usage(), "T2", esi_id="10443720000000902"))
    ran = imported(cli, text, "--premises", "premises.csv")
    expected = {"rep": "OURS", "rate_class": "secondary_large", "idr": True, "four_cp_kw": "30", "sesco": True}
    assert (ran.code, expected.items() <= ran.lines[0].items(), "has no rate class" in ran.err) == (1, True, True)
    assert "no REP is registered" in imported(cli, text.replace("UP*1*000000001", "UP*1*000000002"), *HOME[2:]).err


def damaged(dice, text, marks):
    pieces = list(text)
    for _ in range(dice.randint(1, 4)):
        at = dice.randrange(len(pieces) + 1)
        pieces[at : at + dice.choice([0, 1, 1, 9])] = dice.choice(
            [*marks, "", "9" * 40, "\0", "é", "²", "-", text[at // 2 : at]]
        )
    return "".join(pieces)


def test_damage_never_crashes_it(cli):
    dice = random.Random(1)
    for _ in range(150):
        text = interchange(transaction(dice.choice(list(UNDERSTOOD.values()))[0]))
        assert imported(cli, damaged(dice, text, "*~>\n.0")).code in (0, 1, 2)
