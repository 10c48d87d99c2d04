"""Numbers as spreadsheets write them: either decimal mark, thousands, and a currency."""

import re
import unicodedata
from collections.abc import Iterable

CURRENCIES = "eur|euros?|usd|gbp|chf|jpy|cny|rmb|krw|rub|inr|cad|aud|sek|nok|dkk|pln|czk|brl|kr|zł"
_CURRENCY = rf"[a-z]{{0,2}}[$¢-¥\u20a0-\u20bf元円원]|(?:{CURRENCIES})\.?"
_AMOUNT = re.compile(rf"({_CURRENCY})?\s*(.*?)\s*({_CURRENCY})?", re.I | re.S)
_GAPS = " '\u2019"  # these only ever mark thousands
_OTHER = {".": ",", ",": "."}


def without_currency(text: str) -> tuple[str, str]:
    """The amount, and its currency or nothing."""
    before, amount, after = _AMOUNT.fullmatch(unicodedata.normalize("NFKC", text)).groups("")
    currency = (before + after).upper()
    if currency and amount == "-":  # the accounting format's zero
        return "0", currency
    return re.sub(r"(?<=\d)([.,])[-\u2013]{1,2}$", r"\g<1>00", amount), currency  # as in 5,-


def thousands_marks(decimal: str | None) -> str:
    """What can only mark thousands, beside this decimal mark or an unknown one."""
    return _OTHER.get(decimal, "") + _GAPS


def is_grouped(text: str, separators: str) -> bool:
    """Whether it is a whole number in thousands, as 1,200,000 or, in India, 12,00,000."""
    pattern = rf"[1-9]\d{{0,2}}([{separators}])(?:(?:\d{{3}}\1)*|(?:\d\d\1)*)\d{{3}}"
    return re.fullmatch(pattern, text) is not None


def readings(text: str) -> dict[str, float]:
    """The number under each decimal mark with which the text is one. 1.200 has two readings."""
    text, found = unicodedata.normalize("NFKC", text).removeprefix("+"), {}
    for mark, other in _OTHER.items():
        whole, _, fraction = text.partition(mark)
        if is_grouped(whole, thousands_marks(mark)):
            whole = re.sub(r"\D", "", whole)
        plain = f"{whole}.{fraction}" if mark in text else whole
        if other not in whole + fraction:
            try:
                found[mark] = float(plain)
            except ValueError:
                continue
    return found


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be read with."""
    options = (readings(without_currency(cell)[0]) for cell in cells)
    return {mark for found in options if len(found) == 1 for mark in found}
