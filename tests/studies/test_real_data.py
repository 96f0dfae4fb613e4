"""The public data sets. docs/data.md says where each comes from."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import charsens
from charsens.data.files import read_table
from charsens.data.table import Request
from charsens.ensembles.batch import Batch
from charsens.objective.reading import build_problem
from charsens.results.trace import Resolution
from tests.helpers import PROBLEMS, codes, estimates, example, fit_summary

MOMENTS = {"features.family": "moments"}


def test_tumour(shared, cli):
    summary = cli(
        "fit",
        PROBLEMS / "tumour.toml",
        "--data",
        shared / "data/tumour/lung_vol_data.txt",
        "--json",
    ).json
    assert 0.08 <= summary["parameters"]["a"]["estimate"] <= 0.125
    assert 7.7 <= summary["parameters"]["u_star"]["estimate"] <= 8.7
    assert [summary["data"][key] for key in ("rows", "snapshots", "groups")] == [188, 20, 20]


def test_internalisation(shared):
    summary = fit_summary(example("internalisation", MOMENTS, shared / "data/internalisation"))
    np.testing.assert_allclose(estimates(summary)[:4], [0.0995, 0.045, 0.0682, 7980], rtol=0.15)
    assert codes(summary) == ["outliers", "poor-fit"]
    # No start could pass the test of fit, so the search must see for itself that there is nothing
    # better.
    assert summary["search"]["stopped"] == "recurring" and summary["search"]["starts"] < 30


def test_cd8(shared):
    found = charsens.identify(example("cd8", MOMENTS, shared / "data/cd8"))
    np.testing.assert_allclose(found["moments"][:4], [11.4494, 11.5548, 7.0197, 20.2478], atol=6e-5)


@pytest.mark.slow
def test_signalling6(shared):
    summary = fit_summary(example("signalling6", data=shared / "data/signalling6"))
    for entry in summary["parameters"].values():
        assert abs(entry["estimate"] - entry["truth"]) < 4 * entry["se"] < 0.1 * entry["truth"]
    assert codes(summary) == []


@pytest.mark.slow
def test_signalling6_paths_match_radau(shared):
    problem = build_problem(example("signalling6", data=shared / "data/signalling6"))
    k, times = problem.parameters.truth, problem.experiment.times

    def rates(t, y):
        flux = [
            k[0] * y[0] * y[1] - k[1] * y[2],
            k[2] * y[2],
            k[3] * y[4] * y[3] - k[4] * y[5],
            k[5] * y[5],
        ]
        return [
            flux[1] - flux[0],
            flux[3] - flux[0],
            flux[0] - flux[1],
            flux[1] - flux[2],
            flux[3] - flux[2],
            flux[2] - flux[3],
        ]

    paths = problem.ensemble().states(k, Batch(4, 0), Resolution(30, 1e-8))
    for start, path in zip(problem.experiment.sample, paths.T):
        np.testing.assert_allclose(
            path,
            solve_ivp(rates, (0, 30), start, "Radau", times, rtol=1e-10, atol=1e-10).y,
            rtol=1e-6,
        )


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("flowio_data1", (13367, 8)),
        ("flowio_G11", (5785, 12)),
        ("fcsparser_fortessa_A01", (11585, 11)),
    ],
)
def test_fcs_files_load(name, shape, shared):
    assert read_table(shared / f"data/fcs/{name}.fcs", Request()).cells.shape == shape


def test_a_log_amplified_channel_is_put_on_its_linear_scale(shared):
    table = read_table(shared / "data/fcs/flowio_data1.fcs", Request())
    channels = 256 * np.log10(table.numbers(table.find("FL1-H")))
    np.testing.assert_allclose(channels, channels.round(), atol=1e-6)
    assert channels.max() > 100
