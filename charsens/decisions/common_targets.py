"""One table and one set of features for several models of the same rows."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from charsens.arrays import Array, Record
from charsens.data.dataset import fingerprint
from charsens.errors import InputError, listed
from charsens.objective.problem import Problem
from charsens.objective.reading import build_problem
from charsens.spec.labels import value_of
from charsens.spec.schema import Fit
from charsens.spec.settings import build_settings

_TIME, _GROUP = "the time", "the group"


@dataclass(frozen=True)
class Rows:
    """A fit's rows as columns, under its own names."""

    times: Array
    observed: dict[str, Array]
    conditions: dict[str, Array]
    groups: Array | None

    @classmethod
    def of(cls, problem: Problem) -> "Rows":
        data = problem.data
        assert data
        values = np.hstack([snapshot.values for snapshot in data.snapshots])
        levels = {
            name: np.repeat([value_of(problem.labels, name, code) for code in codes], data.rows)
            for name, codes in zip(problem.conditions, data.conditions.T)
        }
        groups = [snapshot.groups for snapshot in data.snapshots if snapshot.groups is not None]
        times = values[-1] if problem.experiment.windows else np.repeat(data.times, data.rows)
        return cls(
            times,
            dict(zip(data.observed, values)),
            levels,
            np.concatenate(groups) if groups else None,
        )

    def contents(self) -> list[tuple[str, str]]:
        """Each observable by a digest of what was measured when, since two specs may name and sort
        it differently.
        """
        return sorted((_digest(self.times, values), name) for name, values in self.observed.items())

    def by_level(self, condition: str) -> tuple[list[object], list[str]]:
        """The condition's levels, and for each observable a digest of what was measured at
        which.
        """
        levels, places = np.unique(self.conditions[condition], return_inverse=True)
        return levels.tolist(), sorted(_digest(places, values) for values in self.observed.values())


def _digest(times: Array, values: Array) -> str:
    # In single precision, as a run stores its rows.
    pairs = np.array([times, values], np.float32)[:, ~np.isnan(values)] + np.float32(0)
    return hashlib.sha256(pairs[:, np.lexsort(pairs)].tobytes()).hexdigest()


def different_data(first: str, other: str, how: str) -> InputError:
    return InputError(
        f"{first} and {other} are fits of different data: {how}. Fit both models to the same rows "
        "and columns; `charsens score RUN --data FILE` judges any fit on other rows."
    )


def with_common_targets(problems: Sequence[Problem], names: Sequence[str]) -> list[Problem]:
    """Each model with the same snapshots and features.

    Features that all the fits share are kept.
    """
    tables = list(map(Rows.of, problems))
    contents = [table.contents() for table in tables]
    for name, table, own in zip(names, tables, contents):
        if [digest for digest, _ in own] != [digest for digest, _ in contents[0]]:
            first, other = (
                f"{len(rows.times):,} rows of {listed(rows.observed)}"
                for rows in (tables[0], table)
            )
            how = (
                f"{first} in both, with other values"
                if first == other
                else f"{first} against {other}"
            )
            raise different_data(names[0], name, how)
    finest = _finest(tables, names)
    for name, table in zip(names, tables):
        for condition in table.conditions:
            if table.by_level(condition) != tables[finest].by_level(condition):
                raise different_data(
                    names[finest], name, f"their rows differ in the condition {condition}"
                )
    columns = [tables[finest].observed[name] for _, name in contents[finest]]
    features = [problem.experiment.features for problem in problems]
    named_alike = all(own == contents[0] for own in contents)
    alike = (
        named_alike
        and len({(own.names, own.values, str(own.fixed_frame)) for own in features}) == 1
    )
    bases = (
        list(features[0].base_names)
        if named_alike and len({own.base_names for own in features}) == 1
        else []
    )
    rebuilt = []
    for problem, own in zip(problems, contents):
        observed = [name for _, name in own]
        changes = {} if alike else {"features": {"family": "auto", "of": bases or observed}}
        rebuilt.append(_with_table(problem, tables[finest], dict(zip(observed, columns)), changes))
    return rebuilt


def with_shared_tallies(problems: Sequence[Problem], names: Sequence[str]) -> list[Problem]:
    """For lines that stand for many, which must have been read alike.

    Features that differ give way to the first fit's.
    """
    first = problems[0]
    for name, own in zip(names, problems):
        assert own.data and first.data
        if fingerprint(own.data.arrays) != fingerprint(first.data.arrays):
            raise different_data(names[0], name, "their counts, classes or summaries differ")
        if own.experiment.observed != first.experiment.observed:
            raise different_data(names[0], name, "they name other observables")
    experiments = (replace(own.experiment, features=first.experiment.features) for own in problems)
    return [
        replace(own, experiment=each, settings=build_settings(Fit(search="local"), each, True))
        for own, each in zip(problems, experiments)
    ]


def _finest(tables: Sequence[Rows], names: Sequence[str]) -> int:
    """The table that tells the most rows apart.

    A model that ignores a condition must still predict each level.
    """
    finest = max(
        range(len(tables)), key=lambda i: (len(tables[i].conditions), tables[i].groups is not None)
    )
    for name, table in zip(names, tables):
        lacking = [
            f"the condition {own}"
            for own in table.conditions
            if own not in tables[finest].conditions
        ]
        lacking += ["data.group"] * (table.groups is not None and tables[finest].groups is None)
        if lacking:
            raise InputError(
                f"{name} has {listed(lacking)} and {names[finest]} does not. Add it there, and "
                "refit."
            )
    return finest


def _with_table(
    problem: Problem, table: Rows, observed: dict[str, Array], changes: Record
) -> Problem:
    """For one Gauss–Newton descent, however the run was fitted."""
    data, settings = problem.spec.tables.get("data", {}), problem.settings
    source = {key: data[key] for key in ("labels", "censor") if key in data}
    source |= {"time": _TIME, "conditions": list(table.conditions)}
    content = {_TIME: table.times, **table.conditions, **observed}
    if table.groups is not None:
        source["group"], content[_GROUP] = _GROUP, table.groups
    fit: Record = {"search": "local", "seed": settings.seed}
    if not settings.stochastic:
        fit["particles"] = max(settings.particles, min(4096, 16 * settings.particles))
    return build_problem(
        problem.spec.changed({"data": source, "fit": fit, **changes}), content, problem.sample
    )


def snapshot_order(source: Problem, target: Problem) -> Array:
    """Where each of the target's snapshots stands in the source.

    Two specs can number their labels differently.
    """

    def keys(problem: Problem) -> list[tuple[float, frozenset[tuple[str, str | float]]]]:
        rows = zip(problem.experiment.times, problem.experiment.known)
        return [(time, frozenset(problem.conditions_at(known).items())) for time, known in rows]

    own, wanted = keys(source), keys(target)
    if own == wanted:
        return np.arange(len(own))
    positions = {key: index for index, key in enumerate(own)}
    if set(wanted) != set(positions):
        raise different_data(source.spec.name, target.spec.name, "their times or conditions differ")
    return np.array([positions[key] for key in wanted])
