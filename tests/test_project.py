"""The bundled data, the wheel, and the side effects of importing the package."""

import runpy
import shutil
import subprocess
import sys
import zipfile

import pandas as pd
import pytest

from lqhmm_sm import datasets

from .panels import ROOT

PACKAGE_DIRECTORY = ROOT / "lqhmm_sm"


def test_bundled_data_match_their_sources():
    """`build_tables` derives the CSV files from the original data. `load_cd4` adds `logcd4`."""
    tables = runpy.run_path(str(ROOT / "datasets/make_tidy.py"))["build_tables"]()
    cd4 = datasets.load_cd4()
    expected_columns = "id visit time cd4 logcd4 age drugs packs partners cesd"
    assert " ".join(cd4) == expected_columns
    loaded = {
        "cd4.csv": cd4.drop(columns="logcd4"),
        "pbc.csv": datasets.load_pbc(),
        "milk.csv": datasets.load_milk(),
    }
    assert [len(table) for table in loaded.values()] == [2376, 1945, 1337]
    for name, table in loaded.items():
        pd.testing.assert_frame_equal(table, tables[name])


@pytest.mark.manual
def test_a_fit_runs_from_a_wheel(tmp_path):
    """Build from a copy, to keep the checkout clean.

    The printed path shows that the wheel was imported.
    """
    source_directory = tmp_path / "source"
    site_directory = tmp_path / "site"
    shutil.copytree(PACKAGE_DIRECTORY, source_directory / "lqhmm_sm")
    for name in ("pyproject.toml", "setup.cfg", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source_directory)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source_directory],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(source_directory.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site_directory)
    assert (site_directory / "lqhmm_sm/datasets/NOTICE").exists()
    script = (
        "import lqhmm_sm\n"
        "milk = lqhmm_sm.datasets.load_milk()\n"
        "model = lqhmm_sm.LQHMM.from_formula('protein ~ Diet', milk, groups='Cow', time='Time')\n"
        "print(lqhmm_sm.__file__, model.fit(n_starts=1, nboot=0).summary())"
    )
    process = subprocess.run(
        [sys.executable, "-c", script], cwd=site_directory, capture_output=True, text=True
    )
    assert "Transition probabilities" in process.stdout, process.stderr
    assert str(site_directory) in process.stdout
    assert "Warning" not in process.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_import_does_not_configure_the_allocator():
    """A fit makes glibc keep freed arrays resident, for speed, but an import must not.

    The script frees 200 arrays of 2 MB, while `last` keeps the heap from shrinking. The memory that
    remains must be within 5 MB of that after importing only `os`.
    """
    script = (
        "import resource, numpy as np, {}\n"
        "def get_resident_bytes():\n"
        "    return int(open('/proc/self/statm').read().split()[1]) * resource.getpagesize()\n"
        "before = get_resident_bytes()\n"
        "arrays = [np.ones(250_000) for _ in range(200)]\n"
        "last = np.ones(250_000)\n"
        "del arrays\n"
        "print(get_resident_bytes() - before)"
    )
    retained_bytes = [
        int(subprocess.check_output([sys.executable, "-c", script.format(name)], cwd=ROOT))
        for name in ("lqhmm_sm", "os")
    ]
    assert retained_bytes[0] < retained_bytes[1] + 5e6
