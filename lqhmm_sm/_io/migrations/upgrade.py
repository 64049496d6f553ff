"""Upgrade a document to the current format, one version at a time.

Each step edits the sections in place.

A *section* is a dict of saved values, under keys that can differ from the code's names. In the
model, "description" is the metadata, "clock" the time grid, and "inputs" the user's columns. The
last two are absent if the data were removed. "notes" are diagnostics, each [topic, warning class,
text, detail], of which only the detail may identify subjects. The *panel* is the fitted rows as
numeric design matrices.
"""

import re
from typing import Any

import numpy as np

from ..namespace import Namespace
from ..schema import Document, Sections
from .format2_encoders import CENTERED_DESIGNS
from .format2_panel import add_panel

FORMAT_VERSION = 5

#: By cause, as format 2 words it, the remedy for a failed replicate.
_FORMAT2_REMEDIES = {
    "was constant or collinear among the subjects drawn": (
        "Merge or remove factor levels and terms that few subjects hold."
    ),
    "has a value so extreme that it could not be fitted without that subject": (
        "Check that value, and correct it or transform the column."
    ),
    "there was only one": (
        "The bootstrap draws whole subjects or clusters, so it needs many of them."
    ),
}
#: By topic, the diagnostics of format 3 whose text contains values of single subjects: a pattern
#: that matches the values, its replacement in the text, and the template of the detail.
_FORMAT3_PRIVATE_VALUES = {
    "sharp cut": (r": class (\d+ has .*)(?=\. That is a valid solution)", "", r"Class \1."),
    "missing code": (r" holds ([-+\d.e, ]+), far", " holds a value far", r"It holds \1."),
}


def split_format1_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return "holds", "model" and "fits" for format 1, whose sections are all at the top level."""
    model = {name: section for name, section in manifest.items() if isinstance(section, dict)}
    fit = {name: model.pop(name) for name in ("options", "estimate", "bootstrap") if name in model}
    return {"holds": "LQHMMResults", "model": model, "fits": [fit]}


def upgrade_document(document: Document, namespace: Namespace) -> tuple[Sections, list[Sections]]:
    """Return copies of the model's and the fits' sections in the current format.

    Formats 1 and 2 evaluate formulas in `namespace`. A formula that a format lacks is not added,
    since `Formulas` has None as its default.
    """
    model, *fits = (
        {name: dict(section) for name, section in sections.items()}
        for sections in (document.model, *document.fits)
    )
    if document.version <= 1:
        _upgrade_format1(model, fits[0])
    if document.version <= 2:
        _upgrade_format2(model, fits, namespace)
    if document.version <= 3:
        _upgrade_format3(model, fits)
    if "group" not in model["description"]["columns"]:
        _upgrade_format4(model)
    return model, fits


def _upgrade_format1(model: Sections, fit: Sections) -> None:
    """Add defaults: format 1 has only the Laplace density, and no scale or chain covariates."""
    model["structure"] = model.pop("shape") | {
        "class_initial": False,
        "chain_effects": "ordered",
        "density": "ald",
        "allowed_transitions": None,
        "state_scales": False,
    }
    metadata = model["description"]
    metadata |= {"centers": {}, "factors": {}, "n_clusters": 0, "n_strata": 0}
    for design in CENTERED_DESIGNS:
        metadata["columns"][design] = []
        metadata["terms"][design] = {}
        metadata["centers"][design] = []
    if "inputs" in model:
        # The panel is to be rebuilt by format 1's rules of encoding, with no duplicates dropped.
        model["inputs"] |= {"rules": 1, "duplicates": "raise"}

    estimate = fit["estimate"]
    class_keys = ("class_sizes", "class_assigned", "class_dropout_times")
    estimate.update(zip(class_keys, estimate.pop("classes"), strict=True))
    if "bootstrap" in fit:
        fit["resampling"] = {
            "seed": fit["bootstrap"].pop("seed"),
            "units": None,
            "strata": None,
            "lone_strata": 0,
            "positive": False,
        }
        effective_sizes = np.full(len(estimate["names"]), np.nan)
        # This scheme means that every refit started from the estimate. "trials" is format 2's key
        # for the effective sample sizes, which format 1 lacks.
        fit["bootstrap"] |= {"scheme": "climb", "trials": effective_sizes, "notes": []}


def _upgrade_format2(model: Sections, fits: list[Sections], namespace: Namespace) -> None:
    """Build the panel, and add defaults for planned visits, continuous time and bounds."""
    # "accounts" counts the subjects of each status at each planned visit.
    model["description"] |= {"accounts": {}, "time_unit": ""}
    model["structure"] |= {"continuous": False, "bounds": (-np.inf, np.inf)}
    if "clock" in model:
        has_origin = model["clock"]["origin"] is not None
        model["clock"] |= {"stated": has_origin, "visits": (), "continuous": False}
        add_panel(model, namespace)
    for fit in fits:
        if "bootstrap" not in fit:
            continue
        resampling = fit["resampling"]
        # Keep format 2's way of weighting a stratum of two units, so that its resamples reproduce.
        resampling |= {"exact_pairs": False, "checksum": None}
        if resampling["units"] is None and "study" in model:  # format 1 saved no units
            # Each subject is its own unit: its index in the panel, listed in order of the ids.
            resampling["units"] = model["study"]["id_rank"].argsort()
        bootstrap = fit["bootstrap"]
        bootstrap["effective_sizes"] = bootstrap.pop("trials")
        bootstrap["remedies"] = {
            failure: remedy
            for failure in bootstrap["failures"]
            for cause, remedy in _FORMAT2_REMEDIES.items()
            if cause in failure
        }


def _upgrade_format3(model: Sections, fits: list[Sections]) -> None:
    """Discard the membership tests, which rejected too often, and upgrade the diagnostics."""
    for fit in fits:
        fit["membership_tests"] = {"columns": [], "tests": []}
    has_data = "inputs" in model
    for sections in (model, *fits):
        for section in sections.values():
            if "notes" in section:
                section["notes"] = [
                    _extract_private_values(row, has_data) for row in section["notes"]
                ]


def _upgrade_format4(model: Sections) -> None:
    """Add an empty group design. A latent AR(1) process of that format has no origin effects."""
    metadata = model["description"]
    empty_values: dict[str, Any] = {"columns": [], "terms": {}, "centers": []}
    for key, value in empty_values.items():
        metadata[key] = metadata[key] | {"group": value}
    if "panel" in model:
        design = np.empty((0, metadata["n_groups"]))
        model["panel"]["terms"] = model["panel"]["terms"] | {"group": design}
    if "level" in model:
        model["level"]["origin_effects"] = False


def _extract_private_values(diagnostic: list[str], has_data: bool) -> list[str]:
    """Move subjects' values from the text to the detail, and drop that unless `has_data`."""
    topic, category, text, detail = diagnostic[:4]
    if topic in _FORMAT3_PRIVATE_VALUES:
        pattern, replacement, detail_template = _FORMAT3_PRIVATE_VALUES[topic]
        if match := re.search(pattern, text):
            text = text.replace(match[0], replacement)
            detail = f"{match.expand(detail_template)} {detail}"
    return [topic, category, text, detail if has_data else ""]
