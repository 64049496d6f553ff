"""Make the CSV files that ship in the package from the published sources.

Run from anywhere: ``python datasets/make_tidy.py``.
"""

from pathlib import Path

import pandas as pd

SOURCE_DIRECTORY = Path(__file__).parent / "sources"
OUTPUT_DIRECTORY = Path(__file__).parents[1] / "lqhmm_sm" / "datasets"


def build_tables() -> dict[str, pd.DataFrame]:
    """Return each tidy table under its file name."""
    cd4 = pd.read_csv(SOURCE_DIRECTORY / "aids.csv").rename(columns={"person": "id"})
    cd4["visit"] = cd4.groupby("id").cumcount() + 1
    covariates = ["age", "drugs", "packs", "partners", "cesd"]
    pbc = pd.read_csv(SOURCE_DIRECTORY / "pbcseq.csv").rename(columns={"alk.phos": "alk_phos"})
    milk = pd.read_csv(SOURCE_DIRECTORY / "milk.csv")
    return {
        "cd4.csv": cd4[["id", "visit", "time", "cd4", *covariates]],
        "pbc.csv": pbc,
        "milk.csv": milk[["Cow", "Time", "Diet", "protein"]],
    }


if __name__ == "__main__":
    for name, table in build_tables().items():
        table.to_csv(OUTPUT_DIRECTORY / name, index=False, lineterminator="\n")
