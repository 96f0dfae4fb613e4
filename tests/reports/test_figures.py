"""What the figures show."""

from pathlib import Path

import pytest

import charsens
from tests.helpers import PROBLEMS, example

GOMPERTZ = PROBLEMS / "gompertz.toml"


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
