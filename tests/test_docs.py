"""The docs' commands run, and the docs say what the code does."""

import ast
import inspect
import re
import shlex
import shutil
import subprocess
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from pydantic import BaseModel

import charsens
from charsens.results.warnings import Code
from charsens.spec import schema
from charsens.spec.compatibility import as_markdown
from tests.data.saving import float_fcs
from tests.helpers import PROBLEMS, ROOT, estimates


def page(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md"])
@pytest.mark.slow
def test_the_commands_run(name, cli):
    shutil.copytree(PROBLEMS, "problems")
    for file, text in zip(("dye.toml", "kinase.toml"), blocks(name, "toml")):
        Path(file).write_text(text)
    lines = [
        shlex.split(line, comments=True)
        for block in blocks(name, "sh")
        for line in block.splitlines()
    ]
    assert len(lines) > 5
    for program, *arguments in lines:
        if program == "charsens":
            outcome = cli(*arguments)
            assert outcome.status == 0, outcome.err
            assert ("warning" in outcome.err) == ("features.order=1" in arguments), outcome.err
        elif program == "make":
            # These would run this very test again; .ci/run calls them for real.
            subprocess.run(
                ["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True
            )
        else:
            assert program == "source"
    if Path("kinase.toml").exists():
        assert len(Path("kinase.toml").read_text().splitlines()) <= 10
        for entry, truth in zip(
            cli("show", "runs/kinase", "--json").json["parameters"].values(), [0.8, 0.4]
        ):
            assert 0.5 * truth < entry["interval"][0] < truth < entry["interval"][1] < 2 * truth


@pytest.mark.slow
def test_the_readmes_first_commands_run_on_real_data(cli, shared):
    shutil.copytree(PROBLEMS, "problems")
    shutil.copy(shared / "data/tumour/lung_vol_data.txt", ".")
    outcomes = [
        cli(*shlex.split(line, comments=True)[1:])
        for line in blocks("README.md", "shell")[0].splitlines()
    ]
    assert [outcome.status for outcome in outcomes] == [0] * 5
    assert (
        outcomes[0].out.startswith("The model fits the data")
        and "lean to runs/tumour" in outcomes[3].out
    )


def test_the_python_example_runs(capsys):
    shutil.copytree(PROBLEMS, "problems")
    exec(*blocks("docs/python.md", "python"), {})
    low, high = ast.literal_eval(capsys.readouterr().out)
    assert 9.5 < low < high < 10.5


def test_the_python_page_names_each_functions_own_arguments():
    documented = dict(re.findall(r"^\| `(\w+)\((.*?)\)` \|", page("docs/python.md"), re.MULTILINE))
    functions = {name for name in charsens.__all__ if inspect.isfunction(getattr(charsens, name))}
    assert set(documented) == functions
    for name, arguments in documented.items():
        names = re.findall(r"(?:^|, )\*?([a-z_]+)", arguments)
        assert names == [*inspect.signature(getattr(charsens, name)).parameters][: len(names)], name


def test_every_key_and_warning_is_documented():
    sections = [
        value
        for value in vars(schema).values()
        if isinstance(value, type) and issubclass(value, BaseModel)
    ]
    keys = {key for section in sections if section is not BaseModel for key in section.model_fields}
    assert keys <= set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", page("docs/spec.md")))))
    assert [code for code in Code if f"`{code}`" not in page("docs/results.md")] == []


def test_links_lead_somewhere():
    for file in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page(file)):
            assert (file.parent / target).exists(), (file, target)


@pytest.mark.slow
def test_the_cytometrists_walk_leads_from_tubes_to_the_true_rates(cli):
    generator, rows = np.random.default_rng(0), ["file,time,dose,day"]
    Path("tubes").mkdir()
    for day, (name, time) in product(range(1, 11), {"30min": 0.5, "1h": 1, "4h": 4}.items()):
        gfp = generator.lognormal(6.5, 0.4, 400) * 2 * (
            1 - np.exp(-0.5 * time)
        ) + generator.lognormal(4, 0.3, 400)
        size, red = np.repeat([60_000, 5000], [300, 100]), np.full(400, 800)
        channels = {
            "FSC-A": size,
            "FSC-H": 0.9 * size,
            "FITC-A": gfp * (size > 5000) + 0.1 * red,
            "PE-A": red,
        }
        Path(f"tubes/day{day}_{name}.fcs").write_bytes(
            float_fcs(channels, SPILL="2,FITC-A,PE-A,1,0,0.1,1")
        )
        rows.append(f"tubes/day{day}_{name}.fcs,{name},1,day{day}")
    first, second = blocks("docs/data.md", "sh")
    for block in (first, second):
        for line in block.splitlines():
            assert (outcome := cli(*shlex.split(line, comments=True)[1:])).status == 0, outcome.err
        Path("gfp_samples.csv").write_text("\n".join(rows))
        Path("gfp.toml").write_text(blocks("docs/data.md", "toml")[0])
    np.testing.assert_allclose(
        estimates(cli("show", "runs/gfp", "--json").json), [6.5, 0.4, 0.5], rtol=0.05
    )


def test_the_page_of_combinations_is_the_table_that_refuses_them():
    assert as_markdown() in page("docs/combinations.md"), f"Its table should be:\n{as_markdown()}"
