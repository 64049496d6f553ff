"""The manual's code runs, its printed output is current, and it builds.

`run_page` runs a page's Python blocks in one namespace, and yields each block with its output. A
block is a regular expression match, whose group 2 is the output that the page shows.
`is_block_current` compares the two within numerical tolerances. `PICTURE_NAME` finds the images
that a page includes.
"""

import doctest
import importlib
import runpy
import subprocess
import sys
import warnings

import pytest

from .manual import PAGES, PICTURE_NAME, is_block_current, run_page
from .panels import ROOT

pytestmark = [pytest.mark.manual, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    """Run the page in `tmp_path`, where its blocks must save every image that it includes."""
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        if page.name in ("README.md", "trial.md", "cohort.md"):  # the tutorials issue no warning
            warnings.simplefilter("error", UserWarning)
        outputs = list(run_page(page, namespace))
    for block, output in outputs:
        assert is_block_current(block, output), (
            f"The page shows:\n{block[2]}\nThe code prints:\n{output}\n"
            f"If that is right, run: make refresh-docs PAGES={page.relative_to(ROOT)}"
        )
    # Every page imports the model class, so this shows that its code ran.
    assert "LQHMM" in namespace
    for name in PICTURE_NAME.findall(page.read_text(encoding="utf-8")):
        assert (tmp_path / name).exists(), f"No block of the page saves {name}."


def test_docstring_examples_run():
    """Run the doctests of every module that has any. At least one must have been attempted."""
    paths = [
        path for path in ROOT.glob("lqhmm_sm/**/*.py") if ">>>" in path.read_text(encoding="utf-8")
    ]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(outcome.failed for outcome in outcomes) == 0
    assert sum(outcome.attempted for outcome in outcomes) > 0


@pytest.mark.parametrize(
    ("script", "paths"),
    [("cd4.py", {"report.txt", "cd4_trajectories.png"}), ("simulation.py", {"report.txt"})],
)
def test_example_scripts_run_with_quick_option(script, paths, tmp_path, monkeypatch, capsys):
    """Each script must print a model with at least four states, and write the files `paths`."""
    monkeypatch.setattr(sys, "argv", [script, "--quick", "--jobs=1", f"--output={tmp_path}"])
    runpy.run_path(str(ROOT / "docs/examples" / script))["main"]()
    assert "Intercept[state=4]" in capsys.readouterr().out
    assert paths <= {path.name for path in tmp_path.iterdir()}


def test_manual_builds_without_warnings(tmp_path):
    """`-W` makes Sphinx's warnings errors.

    The last assertion checks that autodoc listed the methods.
    """
    command = [sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path]
    process = subprocess.run(command, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    assert "bootstrap_lr_test" in (tmp_path / "api.html").read_text(encoding="utf-8")
