"""Paths and file objects, atomic writes, and damaged archives.

Terms: A saved file is a zip archive of manifest.json and NumPy arrays. `save_to_buffer` saves to a
file in memory, and `read_members` returns an archive's contents by name. "format1/no_data.zip" is a
small file that an earlier release saved without its data.

Shared setup (tests/panels.py, conftest.py): The fixture `data` has subjects `id` = 1 to 60, each
with 2 to 6 rows at `t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or
1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b or c) have no effect. `fit_small_model`
defaults to "y ~ x" with groups="id", time="t", two states, one class, q = 0.5, one start and
nboot=0. The fixture `fitted` is a fit of "y ~ x + z + f" at q = 0.4 to 150 such subjects, with two
states, two classes, no membership covariates and 40 bootstrap replicates.
"""

import io
import json
import os
import pickle
import re
import zipfile
from unittest.mock import Mock

import pytest

from lqhmm_sm import LQHMMResults
from lqhmm_sm._io.migrations.upgrade import FORMAT_VERSION
from lqhmm_sm.exceptions import FileFormatError, InputError
from tests.fixtures.make import FIXTURE_DIRECTORY
from tests.panels import fit_small_model

from .helpers import allow_user_warnings, read_members, save_to_buffer

pytestmark = allow_user_warnings


def test_tilde_expands_to_the_home_directory(fitted, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    fitted.save("~/fit.zip")
    assert (tmp_path / "fit.zip").exists()
    assert LQHMMResults.load("~/fit.zip").llf == fitted.llf


def make_closed_file():
    """Return a binary file object that can be neither read nor written."""
    file = io.BytesIO()
    file.close()
    return file


def test_invalid_target_is_rejected_before_the_bootstrap_runs(data, tmp_path, monkeypatch):
    """The bootstrap is lazy, and saving runs it. The last assertion checks that it has not run."""
    results = fit_small_model(data, nboot=5)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "directory").mkdir()
    with pytest.raises(FileNotFoundError, match="'missing/fit.zip'"):
        results.save("missing/fit.zip", remove_data=True)
    with pytest.raises(OSError, match="'directory'"):
        results.save("directory")
    with open("text", "w") as text_file, open("text", "rb") as read_only_file:
        for target in (None, 3, text_file, io.StringIO(), make_closed_file(), read_only_file):
            with pytest.raises(InputError, match="path.*mode 'wb'"):
                results.save(target)
    assert results._fit.cached_replicates is None


def test_invalid_source_is_rejected():
    for source in (None, io.StringIO("text"), make_closed_file()):
        with pytest.raises(InputError, match="mode 'rb'"):
            LQHMMResults.load(source)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("read_only_name", ["fit", "."], ids=["file", "directory"])
def test_read_only_target_is_not_replaced(fitted, tmp_path, read_only_name):
    """Either the file or its directory is read-only. A rename could still replace such a file."""
    target = tmp_path / "fit"
    target.write_text("earlier")
    (tmp_path / read_only_name).chmod(0o555)
    if os.access(tmp_path / read_only_name, os.W_OK):
        pytest.skip("permissions do not apply to this user")
    with pytest.raises(PermissionError, match=re.escape(str(target))):
        fitted.save(target)
    assert target.read_text() == "earlier"


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_named_pipe_is_rejected_and_not_replaced(fitted, tmp_path):
    """Saving renames a temporary file over the target, which would destroy a special file."""
    pipe_path = tmp_path / "pipe"
    os.mkfifo(pipe_path)
    with pytest.raises(OSError, match="pipe"):
        fitted.save(pipe_path)
    assert pipe_path.is_fifo()


def test_failed_write_keeps_the_existing_file(fitted, tmp_path, monkeypatch):
    """`fsync` fails as on a full disk. The old content must remain, and no temporary file."""
    (tmp_path / "fit").write_text("earlier")
    monkeypatch.setattr(os, "fsync", Mock(side_effect=OSError("no space left")))
    with pytest.raises(OSError, match="no space left"):
        fitted.save(tmp_path / "fit")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_damaged_file_raises_file_format_error(fitted, tmp_path):
    """The cases are an empty file, two truncations, 20 zeroed bytes, and a pickle."""
    content = save_to_buffer(fitted).getvalue()
    for damaged_content in (
        b"",
        content[: len(content) // 2],
        content[:-5],
        content[:200] + bytes(20) + content[220:],
        pickle.dumps(fitted.params),
    ):
        (tmp_path / "bad.zip").write_bytes(damaged_content)
        with pytest.raises(FileFormatError, match=r"bad\.zip.*truncated"):
            LQHMMResults.load(tmp_path / "bad.zip")


def test_newer_format_version_is_rejected(fitted, tmp_path):
    """The archive has only the manifest, so the version must be checked before any array."""
    manifest = json.loads(read_members(save_to_buffer(fitted))["manifest.json"])
    with zipfile.ZipFile(tmp_path / "fit.zip", "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest | {"format": FORMAT_VERSION + 1}))
    with pytest.raises(FileFormatError, match="newer.*upgrade"):
        LQHMMResults.load(tmp_path / "fit.zip")


def test_bit_flip_in_the_zip_directory_is_detected_or_has_no_effect():
    """No checksum covers the central directory's first entry, or the final record of 22 bytes.

    So a flip of the lowest or the highest bit of each of their bytes must either raise the
    package's error, or leave the loaded replicates unchanged.
    """
    content = (FIXTURE_DIRECTORY / "format1/no_data.zip").read_bytes()
    expected = LQHMMResults.load(io.BytesIO(content)).bootstrap_params
    # The signature of a central directory entry, which has 46 bytes and then the member's name.
    directory_offset = content.index(b"PK\x01\x02")
    entry_offsets = range(directory_offset, directory_offset + 60)
    end_record_offsets = range(len(content) - 22, len(content))
    rejected_count = 0
    for offset in (*entry_offsets, *end_record_offsets):
        for bit in (0, 7):
            damaged_content = bytearray(content)
            damaged_content[offset] ^= 1 << bit
            try:
                loaded = LQHMMResults.load(io.BytesIO(damaged_content))
            except FileFormatError:
                rejected_count += 1
            else:
                assert loaded.bootstrap_params.equals(expected)
    # Of the 164 flips, many must be detected, or the offsets would be missing the directory.
    assert rejected_count > 70
