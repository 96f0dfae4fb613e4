"""A user's script over the whole Python API of the first release. It is never edited."""

from pathlib import Path

import numpy as np

import charsens

Path("decay.toml").write_text("""
[model.equations]
x = "-k*x"
[parameters]
k = { start = 0.3, truth = 0.5, min = 0 }
m = { start = 1.0, truth = 2.0 }
[initial]
x = "normal(m, 0.5)"
[[doses]]
time = 0.25
state = "x"
amount = "dose"
[features]
of = ["x"]
[data]
snapshots = [{ time = 0.5, conditions = { dose = 0 } }, { time = 2, conditions = { dose = 1 } }]
[fit]
particles = 512
""")
assert isinstance(charsens.__version__, str)
spec = charsens.load(path="decay.toml", changes={"fit.seed": 3}, data=None)

table = charsens.simulate(source=spec, samples=400, seed=1, threads=1)
assert list(table.columns) == ["time", "dose", "x"] and table.warnings == []
paths = charsens.simulate(spec, 5, times=[1, 3], conditions={"dose": [2]}, hidden=True, follow=True, log_density=True)
assert list(paths.columns) == ["time", "dose", "id", "x", "log_density"]
assert np.allclose(paths.columns["x"][5:] / paths.columns["x"][:5], np.exp(-1), rtol=1e-4)

reports = []
run = charsens.fit(
    spec=spec,
    data=table.columns,
    out="run",
    store=True,
    threads=1,
    scheduler=None,
    progress=lambda *r: reports.append(r),
)
summary = run.summary()
low, high = summary["parameters"]["k"]["interval"]
assert summary["status"] == "converged" and 0.4 < low < high < 0.6
assert run.folder == Path("run") and {len(report) for report in reports} == {4}
assert run.record["history"]["parameters"].shape[1] == 2 and run.record["parameters"]["names"] == ["k", "m"]
assert charsens.open_run(name="run").summary() == summary

np.savetxt("rows.csv", np.column_stack(list(table.columns.values())), delimiter=",", header="time,dose,x", comments="")
for same in (
    charsens.fit(spec, "rows.csv", store=False),
    charsens.fit(charsens.load("decay.toml", {"fit.seed": 3}, "rows.csv")),
):
    assert np.allclose(same.summary()["parameters"]["k"]["interval"], [low, high])

more = charsens.resume(
    run="run", changes={"fit.bootstrap": 10}, data=table.columns, threads=1, scheduler=None, progress=None
)
assert more.summary()["bootstrap"] == {"resamples": 10, "failed": 0}
assert np.allclose(more.summary()["parameters"]["k"]["sandwich"]["interval"], [low, high])

found = charsens.identify(source=spec, profile=False, out=None, threads=1, progress=None)
assert type(found) is dict and np.isclose(found["moments"][0], 2 * np.exp(-0.25), rtol=1e-4)
assert np.allclose(charsens.identify(more, profile=True)["profiles"]["k"]["interval"], [low, high], rtol=0.01)

short = charsens.fit(spec.changed(changes={"fit.iterations": 1}), store=False)
assert short.folder is None and short.summary()["warnings"][-1]["code"] == "not-converged"
assert all(type(warning["message"]) is str for warning in charsens.simulate(short, 5).warnings)

check = charsens.validate(
    spec=spec,
    particles=[16, 64],
    trials=50,
    horizons=[1],
    out=None,
    store=False,
    threads=1,
    scheduler=None,
    progress=None,
)
assert check.summary()["passed"] is True and check.record["validation"]["mean"].shape == (2, 2)

grid = charsens.sweep(
    spec=spec, vary={"fit.particles": [64, 128]}, seeds=2, out="grid", threads=1, scheduler=None, progress=None
)
assert [row["status"] for row in grid.summary()["rows"]] == ["converged"] * 4
assert np.allclose(grid.record["table"]["k.estimate"], 0.5, atol=0.02)
assert Path("figures/estimates.svg") in charsens.plot(run=grid, file_format="svg", out="figures")

for failing, kind in (
    (lambda: charsens.load("absent.toml"), charsens.InputError),
    (lambda: charsens.fit(spec.changed({"model.equations.x": "k*exp(x)"}), store=False), charsens.ComputationError),
):
    try:
        failing()
    except kind:
        continue
    raise AssertionError(f"no {kind.__name__}")
