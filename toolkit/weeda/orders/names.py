"""What the words in a header or a row's label say."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

QUANTITY = re.compile(
    r"\b(\w*quantit(y|ies|e|a)|\w*qty|qte|\w*menge|anzahl|aantal|hoeveelheid|cantidad|quantidade)\b"
    r"|\border ?sizes?\b|数量|количество"
)
#: Names of the quantity only where no column has one of the above.
MEASURE = re.compile(
    r"\b(sizes?|demand|ordered|units|pieces|pcs|stuck|stuks|volume|weight|gewicht|kg|tons|tonnes|lit(re|er)s)\b"
)
NOT_QUANTITY = re.compile(
    r"\b(id|no|nr|num|\w*(number|nummer)|index|line|row|code|sku|zip|year|customer|invoice|"
    r"\w*(price|preis|prijs)|prix|cost|value|revenue|discount|eur|usd|gbp)\b|^order$|[#€$£%]"
)
#: Columns whose entries must all be the same if the quantities are to add up.
KIND = re.compile(
    r"^(product|item|article|artikel|sku|material|unit|uom|einheit|eenheid)( ?(name|code|id|no|nr))?$"
)
CALENDAR = re.compile(r"\b(\w*(date|datum)|datetime|timestamp|fecha|data)\b|日期|日付|дата")
TIME = re.compile(
    rf"{CALENDAR.pattern}|"
    r"^((order|arrival) )?(time|t|when|arrival|period|\w*zeit|tijd|day|hour|minute|week|tag|dag)s?\b"
)
_TOTAL = (
    r"((grand|sub) ?)?(totals?|totaal|totale|sum)|(zwischen|gesamt|end)?summe|gesamt(ergebnis)?|"
    r"somme|suma|average|mean|合计|合計|итого"
)
TOTAL_LABEL = re.compile(rf"\W*({_TOTAL})\W*")
HAS_TOTAL = re.compile(rf"\b({_TOTAL})\b")
#: A quick first look, since it is taken at every row.
TOTAL_STEM = re.compile("tota|sum|gesamt|somme|average|mean|合|итого")


def plain(name: Any) -> str:
    """A name without what differs between two typings of it: case, accents, spaces and underscores.

    >>> plain(" Quantité_Livrée "), plain("OrderQty")
    ('quantite livree', 'orderqty')
    """
    letters = re.sub("[\u0300-\u036f\u200b\ufeff]", "", unicodedata.normalize("NFKD", str(name)))
    return " ".join(letters.casefold().replace("_", " ").split())


def says(pattern: re.Pattern[str], name: Any) -> bool:
    """Whether a name has one of the pattern's words, also inside camel case."""
    return bool(pattern.search(plain(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)[:200]))))
