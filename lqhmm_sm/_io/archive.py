"""Convert the sections of a model and of its fits to and from a zip archive.

A *section* is a dict of plain values. The archive has a JSON manifest and numeric arrays.
"""

import io
import json
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from .._version import __version__
from ..exceptions import FileFormatError
from .codec import Codec
from .migrations.upgrade import FORMAT_VERSION, split_format1_manifest
from .schema import Document, Sections

_MANIFEST_NAME = "manifest.json"
_FILE_KIND = "lqhmm_sm results"


def pack_archive(class_name: str, model: Sections, fits: list[Sections]) -> bytes:
    """Return the archive that the public class `class_name` saves, in the current format."""
    codec = Codec()
    manifest = {
        "kind": _FILE_KIND,
        "format": FORMAT_VERSION,
        "written_by": __version__,
        "holds": class_name,
        "model": _map_values(codec.encode_value, model),
        "fits": [_map_values(codec.encode_value, fit) for fit in fits],
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_MANIFEST_NAME, json.dumps(manifest, allow_nan=False))
        for path, array in codec.arrays.items():
            # The size is unknown when the header is written, so allow for members above 2 GiB.
            with archive.open(path, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def unpack_archive(content: bytes, class_name: str, label: str) -> Document:
    """Decode an archive of any format, without upgrading its sections.

    The public class `class_name` must have saved it. Error messages call it `label`.
    """
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read(_MANIFEST_NAME))
            if manifest["kind"] != _FILE_KIND:
                raise FileFormatError(f"{label} does not contain {_FILE_KIND}.")
            version = manifest["format"]
            if version > FORMAT_VERSION:
                raise FileFormatError(
                    f"{label} has format version {version}, from a newer lqhmm_sm. This release "
                    f"({__version__}) reads up to format version {FORMAT_VERSION}: upgrade the "
                    "package."
                )
            arrays = {
                path: np.load(io.BytesIO(archive.read(path)), allow_pickle=False)
                for path in archive.namelist()
                if path.endswith(".npy")
            }
        if version == 1:
            manifest = split_format1_manifest(manifest)
        saved_class = manifest["holds"]
        if saved_class != class_name:
            raise FileFormatError(
                f"{label} contains {saved_class}. Open it with {saved_class}.load."
            )
        decode_value = Codec(arrays).decode_value
        fits = [_map_values(decode_value, fit) for fit in manifest["fits"]]
        return Document(version, _map_values(decode_value, manifest["model"]), fits)
    except FileFormatError, MemoryError:
        raise
    except Exception as error:  # zipfile and its decompressors share no base class
        raise make_corruption_error(label, error) from error


def make_corruption_error(label: str, error: Exception) -> FileFormatError:
    """Return the error for the unreadable file `label`, which quotes its cause `error`."""
    return FileFormatError(
        f"{label} is truncated, damaged, or not written by LQHMMResults.save "
        f"({type(error).__name__}: {error})."
    )


def _map_values(function: Callable[[Any], Any], sections: Sections) -> Sections:
    """Apply `function` to every value of every section."""
    return {
        name: {key: function(value) for key, value in section.items()}
        for name, section in sections.items()
    }
