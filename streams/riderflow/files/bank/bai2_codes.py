"""What BAI2's type codes say that a transaction is. Banks put them in their tables too."""

from riderflow.bank.lines import Kind, kind_by_text

TOTAL_CREDITS = 100
_CREDITS, _DEBITS = (range(100, 400), range(920, 960)), (range(400, 700), range(960, 1000))
# Credits that are no payments: our own debits coming back, sweeps between our accounts, interest and investments.
_COMING_BACK = {123, 168, 252, 255, 257, 258, 261, 263, 266, 268, 395, 398}
_OUR_OWN = {201, 274, 275, 276, 277, 278, 281, 286, 346, 347}
_INVESTMENTS = {232, 233, 234, 235, 236, 238, 240, 242, 243, 244, 246, 306, 351, 354, 359}
_RETURNS = {423, 468, 552, 555, 557, 558, 566, 694}
_ADJUSTMENTS = {415, 489, 496, 554, 568, 631, 695}  # they may take back a payment, or a credit that was posted twice
_SENT_BY_US = {447, 452, 475, 491, 493, 495, 501, 506, 508, 564, 567, 575, 577, 661, 698}  # and fees


def is_a_balance(code: int) -> bool:
    return code < 100 or 900 <= code < 920


def kind_of(code: int, text: str) -> Kind | None:
    """None if it is neither a credit nor a debit of the account, such as a loan's detail."""
    if any(code in codes for codes in _CREDITS):
        return "other_credit" if code in _COMING_BACK | _OUR_OWN | _INVESTMENTS else kind_by_text(True, text)
    if code in _RETURNS:
        return "return"
    if code in _ADJUSTMENTS:
        return "adjustment"
    if any(code in codes for codes in _DEBITS):
        return "debit" if code in _SENT_BY_US else kind_by_text(False, text)
    return None
