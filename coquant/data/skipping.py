"""What cannot be used travels with the documents, so that whoever stops reading can count it."""

import warnings
from collections import Counter
from typing import NamedTuple

MOST_SKIPPED = 2**20  # rows: a source with no use may still be endless


class Skipped(NamedTuple):
    what: str  # in the plural: "rows without text"
    amount: int = 1


def warn_of(skipped: list[Skipped]) -> None:
    totals: Counter[str] = Counter()
    for what, amount in skipped:
        totals[what] += amount
    if counts := [f"{amount} {what}" for what, amount in totals.items() if amount]:
        warnings.warn(f"Skipped in the data: {'; '.join(counts)}.", stacklevel=3)
