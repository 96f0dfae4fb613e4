"""What speaks against a model's tables: how they were read, and units that nothing converts."""

import re
from collections.abc import Iterator

from charsens.expressions.graph import ordered, substitute, symbol, symbols_in
from charsens.expressions.tables import lookups_in
from charsens.objective.problem import Problem
from charsens.results.warnings import Code, Notice, notice

_PLAIN = (0.0, 0.5, 1.0, 2.0)  # numbers that convert no unit
_LENGTHS = {"meter": "m", "metre": "m", "centimeter": "cm", "centimetre": "cm", "pixel": "px"}
_TIMES = {"sec": "s", "second": "s", "minute": "min", "hour": "h", "day": "d"}
_SPEED = re.compile(r"(\w+) ?/ ?(\w+)|(\w+)[ .](\w+?)(?:\^|\*\*)?-1")


def table_warnings(problem: Problem) -> list[Notice]:
    doubts = [own for report in problem.tables.values() for own in report.doubts or []]
    return list({own.remedy: own for own in [*doubts, *_unconverted(problem)]}.values())


def _unconverted(problem: Problem) -> Iterator[Notice]:
    """A velocity in other units than the positions that it moves, in equations with no factor."""
    experiment, population = problem.experiment, problem.experiment.population
    if not problem.tables:
        return
    rates = substitute(population.rates, dict.fromkeys(lookups_in(population.rates), symbol("")))
    names, numbers = symbols_in(rates), [v.payload for v in ordered(rates) if v.op == "constant"]
    numbers += [own for name, own in zip(population.known, experiment.known[0]) if name in names]
    if any(abs(own) not in _PLAIN for own in numbers):
        return
    time_unit = problem.spec.document.data.time_unit
    for lookup in lookups_in(population.rates):
        report = problem.tables[name := lookup.args[0].payload.name]
        length, time = _length_and_time(report.unit or "")
        for axis, x in zip(report.axes, lookup.args[1:]):
            along = axis.unit and set(symbols_in([x])) & set(population.states)
            unlike = _length_and_time(axis.unit or "")[0] != length or time != (time_unit or time)
            if length and time and along and unlike:
                cause = (
                    f"The table {name} is in {report.unit}, and its axis {axis.name} in {axis.unit}"
                    f"{f', with the time in {time_unit}' if time_unit else ''}. No number in the "
                    "equations converts one to the other."
                )
                yield notice(Code.SUSPECT_MODEL, cause, "Write that factor in the equations.")
                return


def _length_and_time(unit: str) -> tuple[str, str]:
    """Of m/s, "m s-1" and "meters/second". A unit that is no speed has no time."""
    found = _SPEED.fullmatch(unit.lower())
    length, time = filter(None, found.groups()) if found else (unit.lower(), "")
    return _LENGTHS.get(length.removesuffix("s"), length), _TIMES.get(time.removesuffix("s"), time)
