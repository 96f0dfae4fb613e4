"""The parts of `make bench` that time whole fits. Each gives a table."""

import tempfile
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import tomli_w

import charsens
from tests.benchmarks import slow_fits
from tests.benchmarks.combinations import rows_of
from tests.benchmarks.combined_features import FEATURES, Case
from tests.benchmarks.release import RELEASE, side_by_side
from tests.benchmarks.timing import markdown, process_with_memory, seconds
from tests.helpers import MODELS, PROBLEMS, ROOT, example
from tests.releases.examples import DATA

_DATA = DATA | {"aerosol": "aerosol", "stl1": "stl1", "vortex": "piv"}
_PAIRED = ("noise", "mixture", "by", "growth", "table", "events")
_SHORT = 1.0  # seconds, below which a fit is timed several times


def _written(folder, name, spec, rows):
    pd.DataFrame(rows).to_csv(folder / f"{name}.csv", index=False)
    tables = spec.changed({"data.file": str(folder / f"{name}.csv")}).tables
    (folder / f"{name}.toml").write_text(tomli_w.dumps(tables), encoding="utf-8")
    return name


def _megabytes(pair, name):
    """Of a whole command in each tree."""
    line = ["-m", "charsens", "fit", pair.folder / f"{name}.toml", "--out"]
    return np.array(
        [
            process_with_memory([*line, tempfile.mkdtemp(dir=pair.folder)], None, tree)[1]
            for tree in pair.trees
        ]
    )


def paper(quick):
    with side_by_side() as pair:
        rows = [
            [title, *(pair.gain(f"{kind} {name}", rounds) for name in MODELS)]
            for title, kind, rounds in (
                ("A default fit in a warm process", "call", 5 if quick else 21),
                ("A fit of 1,000 iterations of Algorithm 1", "descent", 1 if quick else 7),
            )
        ]
    return markdown([f"Time at {RELEASE} / now", *MODELS], rows)


def costly(quick):
    rounds = 1 if quick else 3
    with side_by_side() as pair:
        write = partial(_written, pair.folder)
        own = write("own", *slow_fits.own_times())
        rows = [["10,000 rows at their own times (s)", *pair.times(f"file {own}", rounds)]]
        if not quick:
            mixed = write("mixed", *slow_fits.own_times_of_two_kinds())
            rows += [["The same of two kinds (MB)", *_megabytes(pair, mixed)]]
        spec, table = slow_fits.noisy_kinds_by_day()
        auto, local = (
            pair.times("file " + write(key, spec.changed({"fit.search": key}), table), rounds)
            for key in ("auto", "local")
        )
        rows += [["An SDE with a mixture and `by`: `auto` / `local`", *auto / local]]
        for title, by in (("`by` levels", True), ("conditions", False))[: 1 if quick else 2]:
            few, many = (write(f"wells{n}{by}", *slow_fits.wells(n, by)) for n in (38, 384))
            least = pair.times(f"file {few}", rounds)
            rows += [[f"Time of 384 {title} / 38", *pair.times(f"file {many}", 0) / least]]
            if not quick:
                rows += [["The same for memory", *_megabytes(pair, many) / _megabytes(pair, few)]]
    return markdown(["", RELEASE, "Now", "Gain"], [[*row, row[1] / row[2]] for row in rows])


def large_fit(quick):
    """From an empty cache, but for what all models share."""
    states = 30 if quick else 200
    with side_by_side(cold=not quick) as pair:
        pair.once("call gompertz")
        whole, compiling = pair.once(
            f"file {_written(pair.folder, 'web', *slow_fits.network(states))}"
        )
    rows = [["With compiling (s)", *whole], ["Without (s)", *whole - compiling]]
    header = [f"A fit of {states} states and parameters", RELEASE, "Now", "Gain"]
    return markdown(header, [[*row, row[1] / row[2]] for row in rows])


def _cost_of_search(spec, rows=None):
    """The first fit compiles, and is not timed."""
    auto, local = (
        partial(charsens.fit, spec.changed({"fit.search": search}), rows, store=False)
        for search in ("auto", "local")
    )
    rounds = 3 if seconds(auto) < _SHORT else 1
    times = np.median([[seconds(auto), seconds(local)] for _ in range(rounds)], axis=0)
    return float(times[0] / times[1])


def _examples():
    """Those with a search, by the default method."""
    for name in sorted(path.stem for path in PROBLEMS.glob("*.toml")):
        data = ROOT.parent / "shared/data" / _DATA[name] if name in _DATA else None
        if not name.startswith("neural") and (data is None or data.exists()):
            yield name, example(name, {"fit": {}} if name in MODELS else None, data)


def _pairs():
    for seed, pair in enumerate(combinations(_PAIRED, 2)):
        case = Case(np.random.default_rng([34, seed]))
        for name in pair:
            FEATURES[name][1](case)
        rows = rows_of(case, case.spec(), seed)
        yield " and ".join(pair), case.told().changed({"derived": None}), rows


def search(quick):
    examples = (own for own in _examples() if not quick or own[0] in (*MODELS, "tumour"))
    pairs = (own for own in _pairs() if not quick or own[0] == "noise and mixture")
    rows = []
    for title, problems in (("Examples", examples), ("Pairs of features", pairs)):
        costs = {name: _cost_of_search(*problem) for name, *problem in problems}
        dearest = sorted(costs, key=costs.get, reverse=True)[:3]
        listed = ", ".join(f"{name} {costs[name]:.2f}" for name in dearest)
        rows.append([title, len(costs), float(np.median(list(costs.values()))), listed])
    return markdown(["Time of `auto` / `local`", "Fits", "Median", "The dearest"], rows)


PARTS = (paper, costly, search, large_fit)
