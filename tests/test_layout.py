"""The code keeps to the table in docs/architecture.md."""

import ast
import re

from tests.helpers import ROOT

SOURCE = ROOT / "charsens"
LAYERS = re.findall(r"(?m)^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"))


def imported(text):
    """The packages of charsens that a source imports, in any form and at any depth."""
    names = []
    for statement in ast.walk(ast.parse(text)):
        if isinstance(statement, ast.Import | ast.ImportFrom):
            assert not getattr(statement, "level", 0), "relative imports would escape this check"
            prefix = f"{statement.module}." if isinstance(statement, ast.ImportFrom) else ""
            names += [prefix + alias.name for alias in statement.names]
    return {name.split(".")[1] for name in names if name.startswith("charsens.")} & set(LAYERS)


def test_every_form_of_import_is_seen():
    text = "import charsens.cli.app\nfrom charsens import search\ndef f():\n    from charsens.data.text import g"
    assert imported(text) == {"cli", "search", "data"}


def test_imports_point_down_the_table():
    assert sorted(LAYERS) == sorted(file.parent.name for file in SOURCE.glob("*/__init__.py"))
    for index, package in enumerate(LAYERS):
        for file in (SOURCE / package).rglob("*.py"):
            assert imported(file.read_text()) <= set(LAYERS[index:]), file


def test_a_report_needs_nothing_but_a_stored_result():
    assert set().union(*(imported(f.read_text()) for f in SOURCE.glob("reports/**/*.py"))) == {
        "reports",
        "store",
        "results",
    }


def test_packages_are_small_and_have_their_tests():
    for package in LAYERS:
        assert package == "cli" or len(list((SOURCE / package).glob("[!_]*.py"))) <= 15, package
        assert any((ROOT / "tests" / package).glob("test_*.py")), package


def test_no_computation_above_the_ensembles_knows_of_networks():
    for package in LAYERS[2 : LAYERS.index("ensembles")]:
        for file in (SOURCE / package).rglob("*.py"):
            assert not re.search("neural|network|ReverseEnsemble", file.read_text(), re.IGNORECASE), file
