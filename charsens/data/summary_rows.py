"""Rows that a spreadsheet or an export worked out from the others, which would pass for more individuals."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from charsens.arrays import Array
from charsens.data.cells import plain
from charsens.data.table import Table
from charsens.errors import listed

_CENTRES = r"(geo(metric)?\.? ?)?mean|average|avg|median|mittelwert|moyenne"
_PLAIN = r"(grand |sub)?total|sum|st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)|stdev|s\.?e\.?m|variance"
_SPREADS = r"s\.?d|s\.?e|std|%? ?cv ?%?"
# Max is also a mouse, and SD a strain of rat, so these count only beside a word that leaves no doubt.
_AMBIGUOUS = r"min(imum)?|max(imum)?|n|count|var|range|\d\d%"
_CENTRE, _SURE, _SPREAD, _ANY = (
    re.compile(rf"({words})\.? ?(:|\(.*\))?")
    for words in (_CENTRES, f"{_CENTRES}|{_PLAIN}", _SPREADS, f"{_CENTRES}|{_PLAIN}|{_SPREADS}|{_AMBIGUOUS}")
)
_LONGEST = 40
_FOOTER_ROWS = 12


def is_summary(cell: object, words: re.Pattern[str] = _ANY) -> bool:
    return isinstance(cell, str) and len(cell) <= _LONGEST and bool(words.fullmatch(plain(cell)))


def without_footer(table: Table) -> Table:
    """Drops the last rows if they are labelled Mean, SD and the like, and no row above them is."""
    for index in (index for index in range(len(table.columns)) if not table.holds_numbers(index)):
        labels = list(table.cells[index].iloc[-_FOOTER_ROWS:])
        count = next((count for count, cell in enumerate(reversed(labels)) if not is_summary(cell)), 0)
        footer = labels[len(labels) - count :]
        if any(is_summary(cell, _CENTRE) for cell in footer) and table.cells[index].isin(footer).sum() == count == len(
            set(footer)
        ):
            note = f"the summary row{'s' * (count > 1)} {listed(cell.strip() for cell in footer)} at the end: left out"
            return replace(table, cells=table.cells.iloc[:-count]).noting(note)
    return table


def suspects(table: Table, exempt: Collection[int], named: Collection[str]) -> Iterator[tuple[int, Array]]:
    """Each column that labels some rows as summaries, with those rows. A label that `where` names is the user's own."""
    for index in (
        index for index in range(len(table.columns)) if index not in exempt and not table.holds_numbers(index)
    ):
        codes, distinct = table.distinct(index)
        rows = {code: codes == code for code, cell in enumerate(distinct) if is_summary(cell)}
        # A summary follows what it sums up, whereas a kind of sample called "total" comes in runs.
        rows = {c: r for c, r in rows.items() if r.mean() < 0.34 and not (r[1:] & r[:-1]).any()}
        if not any(is_summary(distinct[code], _SURE) for code in rows):
            rows = {c: r for c, r in rows.items() if is_summary(distinct[c], _SPREAD) and r.sum() == r[-1]}
        if found := [r for code, r in rows.items() if distinct[code].strip() not in named]:
            yield index, np.any(found, axis=0)
