import csv
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import charsens
from charsens.spec import examples
from tests.helpers import PROBLEMS, command, estimates, example

GOMPERTZ = PROBLEMS / "gompertz.toml"
QUICK = ("--set", "fit={particles=512}")
COMMANDS = ("fit", "validate", "plot", "identify", "simulate", "resume", "show", "runs", "sweep", "new", "models")


def test_fit_show_and_the_api_give_one_object(cli):
    fitted = cli("fit", GOMPERTZ, *QUICK, "--json").json
    assert {"run", "status", "loss", "iterations", "particle_solves", "parameters", "wasserstein", "warnings"} <= set(
        fitted
    )
    assert {path.name for path in Path(fitted["run"]).glob("[!.]*")} == {"run.h5", "spec.toml"}
    assert cli("show", Path(fitted["run"]).name, "--json").json == fitted
    assert charsens.fit(example("gompertz", {"fit": {"particles": 512}})).summary() | {"run": fitted["run"]} == fitted
    assert cli("fit", Path(fitted["run"], "spec.toml"), "--json").json["parameters"] == fitted["parameters"]
    assert f"{fitted['parameters']['a']['estimate']:.6g}" in cli("show", fitted["run"]).out


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("fit.particels=5", "fit.particels is not a known key. Did you mean 'particles'?"),
        ("modle.builtin=x", "Did you mean 'model'?"),
        ("fit.dt=0.1", "It belongs in [solver]"),
        ("parameters.a.strat=1", "parameters.a.strat is not a known key. Did you mean 'start'?"),
        ("parameters.a={truth=1}", "parameters.a.start is missing"),
        ("parameters.a=one", "should be a number, or a table"),
        ("parameters.a.start=nan", "parameters.a.start = nan should be a finite number"),
        ("parameters.a.min=2", "outside"),
        ("parameters.a={start=1}", "parameters.a.truth is missing"),
        ("parameters={a=1, c=1, b=1}", "parameters.u_star is missing"),
        ("parameters={a=1, c=1, b=1, u_star=0}", "nothing is fitted"),
        ("parameters.w=1", "'w' is declared as a state and again as a parameter"),
        ("parameters.pi=3", "cannot be the name"),
        ("model.builtin=gompetz", "Did you mean 'gompertz'?"),
        ("fit.method=shampo", "Did you mean 'shampoo'?"),
        ("initial={w=1}", "initial.theta is missing"),
        ("initial.thetta=1", "Did you mean 'theta'?"),
        ("initial.theta=normal(1, -0.5)", "initial.theta: the spread of normal() is -0.5"),
        ("initial.theta=uniform(0, 1)", "pathwise"),
        ("initial={w='theta', theta='w'}", "is a circle"),
        ("fit.particles=1", "fit.particles = 1 should be greater than or equal to 2"),
        ("fit.particles=2.5", "should be a whole number"),
        ("fit.bootstrap=100", "synthetic"),
        ("features.expressions=['a*w']", "cannot hold 'a'"),
        ("features={of=['w', 'theta', 'w*theta'], order=30}", "limit"),
        ("solver.dt=1e-9", "limit"),
        ("data.times=[]", "data.times"),
        ("data.file=absent.csv", "absent.csv"),
        ("doses=[{time=-1, state='w', amount=1}]", "doses[1].time"),
        ("nonsense", "KEY=VALUE"),
    ],
)
def test_bad_input_names_the_place_and_makes_no_run(cli, setting, message):
    outcome = cli("fit", GOMPERTZ, "--set", setting)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        ("fit", "absent.toml"),
        ("fit", "broken.toml"),
        ("fit", GOMPERTZ, "--out", "broken.toml/run"),
        ("fit", GOMPERTZ, "--threads", 0),
        ("show", "absent"),
        ("plot", "."),
        ("resume", "absent"),
        ("identify", "."),
        ("new", "broken"),
        ("new", "x", "--from", "absent"),
        ("validate", "--particles", "1,x"),
        ("validate", "--trials", 1),
        ("simulate", GOMPERTZ, "-o", "broken.toml"),
        ("simulate", GOMPERTZ, "-o", "x.csv", "--samples", 0),
        ("sweep", GOMPERTZ, "--vary", "fit.sed=1,2"),
    ],
    ids=str,
)
def test_bad_arguments_exit_with_2_and_harm_nothing(cli, arguments):
    Path("broken.toml").write_text("[model")
    outcome = cli(*arguments)
    assert outcome.status == 2
    assert outcome.err.splitlines()[-1].startswith("error: ")
    assert (os.listdir(), Path("broken.toml").read_text()) == (["broken.toml"], "[model")


def test_a_failed_computation_exits_with_1_and_is_recorded(cli):
    outcome = cli(
        "fit", PROBLEMS / "bistable.toml", "--set", "solver.dt=0.5", "--set", "parameters.a.start=30", "--out", "run"
    )
    assert outcome.status == 1
    assert "diverged" in outcome.err and "would do" in outcome.err
    assert cli("show", "run", "--json").json["status"] == "failed"


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_with_an_example(cli, name):
    assert f"Example: charsens {name}" in " ".join(cli(name, "--help").out.split())


def test_help_version_and_completion_need_no_heavy_import():
    script = "import sys, charsens.cli.app; print({'numpy', 'numba', 'pydantic', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
    assert subprocess.check_output(command("--version"), text=True) == f"charsens {charsens.__version__}\n"
    asking = {"_CHARSENS_COMPLETE": "complete_bash", "COMP_WORDS": "charsens val", "COMP_CWORD": "1"}
    assert (
        subprocess.check_output([Path(sys.executable).with_name("charsens")], env=os.environ | asking) == b"validate\n"
    )


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command("fit", GOMPERTZ, *QUICK, "--threads", 1), stdout=subprocess.DEVNULL, stderr=theirs, env=environment
    ):
        os.close(theirs)
        shown = b""
        while b"iterations" not in shown:
            shown += os.read(ours, 4096)
    assert b"\x1b[" in shown


@pytest.mark.parametrize(
    ("module", "arguments"),
    [
        ("flowio", ("--data", "x.fcs")),
        ("openpyxl", ("--data", "x.xlsx")),
        ("distributed", ("--scheduler", "tcp://127.0.0.1:1")),
    ],
)
def test_a_missing_extra_gives_the_install_command(cli, monkeypatch, module, arguments):
    monkeypatch.setitem(sys.modules, module, None)
    for name in ("x.fcs", "x.xlsx"):
        Path(name).touch()
    outcome = cli("fit", GOMPERTZ, *arguments)
    assert outcome.status == 2
    assert f"pip install {module}" in outcome.err


@pytest.mark.parametrize("name", examples.names())
def test_new_writes_a_valid_commented_spec(cli, name):
    assert cli("new", "my specs/mine", "--from", name).status == 0
    source = charsens.load("my specs/mine.toml").document.data.source
    assert Path("my specs/mine.toml").read_text().startswith("# ")
    assert source is None or Path(source).is_file()
    assert name in cli("models").out


def test_simulate_writes_what_fit_reads(cli):
    assert cli("simulate", PROBLEMS / "drug.toml", "-o", "rows.tsv", "--samples", 2000).status == 0
    summary = cli("fit", PROBLEMS / "drug.toml", "--data", "rows.tsv", "--json", "--out", "run").json
    for entry in summary["parameters"].values():
        assert abs(entry["estimate"] - entry["truth"]) < 3.5 * entry["se"] < 0.1 * entry["truth"]
    cli("simulate", "run", "-o", "later.csv", "--times", "3,6", "--condition", "dose=50", "--hidden", "--follow")
    later = pd.read_csv("later.csv")
    assert list(later) == ["time", "dose", "id", "gut", "body", "concentration", "clearance"]
    np.testing.assert_allclose(later.gut, 50 * np.exp(-estimates(summary)[0] * later.time), rtol=1e-3)
    noise = np.log(later.concentration / later.body).to_numpy().reshape(2, -1)
    assert abs(np.corrcoef(noise)[0, 1]) < 0.1
    np.testing.assert_array_equal(*later.clearance.to_numpy().reshape(2, -1))


def test_the_simulated_log_density_obeys_liouville():
    columns = charsens.simulate(example("linear"), 5, times=[0, 2], log_density=True).columns
    start = np.array([columns[name][:5] for name in ("x", "y1", "y2")]).T
    first = -2 * ((start - [1, 0.5, 0.3]) ** 2).sum(axis=1) - 1.5 * np.log(np.pi / 2)
    np.testing.assert_allclose(columns["log_density"], np.append(first, first + 3 * 0.5 * 2))


def test_a_sweep_goes_on_past_a_failed_fit_and_ends_with_a_table(cli):
    laws = "initial.theta=normal(1, 0.5),=1+1,normal(1, 0.2)"
    outcome = cli("sweep", GOMPERTZ, *QUICK, "--vary", laws, "--seeds", 2, "--out", "grid", "--threads", 2)
    rows = list(csv.DictReader(Path("grid/table.csv").read_text().splitlines()))
    assert outcome.status == 1
    assert [row["status"] for row in rows] == ["converged"] * 2 + ["failed"] * 2 + ["converged"] * 2
    assert rows[2]["initial.theta"] == "'=1+1"
    alone = cli("fit", GOMPERTZ, *QUICK, "--set", "fit.seed=1", "--json").json
    assert (
        float(rows[1]["a.estimate"])
        == charsens.open_run("grid").record["table"]["a.estimate"][1]
        == estimates(alone)[0]
    )
    assert cli("plot", "grid").out.split() == ["grid/convergence.png", "grid/estimates.png"]


@pytest.mark.parametrize(("file_format", "magic"), [("png", b"\x89PNG"), ("pdf", b"%PDF")])
def test_plot_draws_every_figure_of_a_fit(cli, file_format, magic):
    cli(
        "fit", GOMPERTZ, "--set", "fit.iterations=400", "--set", "features.expressions=['w', 'w*theta']", "--out", "run"
    )
    paths = [Path(path) for path in cli("plot", "run", "--format", file_format, "--json").json["figures"]]
    assert {"convergence", "parameters", "moments", "residuals", "marginals", "joint", "wasserstein", "spectrum"} <= {
        p.stem for p in paths
    }
    assert all(path.read_bytes().startswith(magic) for path in paths)


def test_the_plotted_loss_is_the_true_one_and_not_a_batchs():
    record = charsens.fit(example("linear", {"fit.iterations": 5000, "fit.step": 0.03}), store=False).record
    curve, final = record["pictures"]["curve"], record["history"]["parameters"][-1]
    moved = {f"parameters.{name}.truth": float(value) for name, value in zip(record["parameters"]["names"], final)}
    misses = charsens.identify(example("linear", moved))["moments"] - record["targets"]["values"].ravel()
    assert curve["loss"][-1] == pytest.approx(0.5 * misses @ misses, rel=0.02)
    assert curve["loss"][-1] < 0.01 * record["history"]["loss"][-100:].mean()
