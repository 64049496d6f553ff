"""Run the manual's code, and compare or rewrite the output that its pages show.

``python -m tests.manual [page ...]`` rewrites the stale output blocks and the pictures. It shows
the warnings that a reader would get. `output_comparison` decides whether a block is stale.
"""

import contextlib
import difflib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

from .output_comparison import ELLIPSIS, is_matching_output
from .panels import ROOT

#: Group 1 is the code, and group 2 the output that the page shows for it, if any.
CODE_BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)
PICTURE_NAME = re.compile(r"images/([\w-]+\.png)")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]
#: Multiplies every tolerance. Many resamples of an eight-state fit are near two maxima.
MANY_STATES_FACTOR = 6
MIN_LINE_SIMILARITY = 0.8


def is_block_current(block, output):
    """Return whether the match `block` shows `output`, or shows no output."""
    if not block[2]:
        return True
    code = "".join(earlier[1] for earlier in CODE_BLOCK.finditer(block.string, 0, block.end()))
    tolerance_factor = MANY_STATES_FACTOR if re.search(r'states(=|": )8', code) else 1
    return is_matching_output(block[2], output, '"flexible"' in code, tolerance_factor)


def update_output(shown, output):
    """Return `output`, with the lines omitted that ellipses omit from `shown`."""
    new_lines = [line.rstrip() for line in output.splitlines()]
    if ELLIPSIS not in shown:
        return "\n".join(new_lines).strip("\n") + "\n"
    segments = [[]]  # the runs of lines between ellipses
    for line in shown.splitlines():
        if line.strip() == ELLIPSIS:
            segments.append([])
        else:
            segments[-1].append(line)

    result = []
    position = 0
    for index, segment in enumerate(segments):
        if not segment:
            continue
        start = 0 if index == 0 else _find_segment(segment, new_lines, position)
        stop = len(new_lines)
        if index < len(segments) - 1:  # Lines may have been added or removed within the segment.
            stop = _find_segment(segment[-1:], new_lines, start, start + len(segment) - 1) + 1
        if start > position:
            result.append(ELLIPSIS)
        result += [_truncate_line(line, segment) for line in new_lines[start:stop]]
        position = stop
    if position < len(new_lines):
        result.append(ELLIPSIS)
    return "\n".join(result) + "\n"


def _compute_similarity(old_line, new_line):
    """Compare the lines' words, ignoring their numbers, with a bonus for an equal first word."""
    if ELLIPSIS in old_line:
        new_line = new_line[: old_line.index(ELLIPSIS) + len(ELLIPSIS)]
    old_form, new_form = (
        re.sub(r"-?\d+(\.\d+)?", "0", " ".join(line.split())) for line in (old_line, new_line)
    )
    has_same_label = old_line.split()[:1] == new_line.split()[:1]
    return difflib.SequenceMatcher(None, old_form, new_form).ratio() + 0.2 * has_same_label


def _find_segment(segment, lines, min_index, expected_index=0):
    """Return the index at which `lines` most resemble `segment`. Ties go by `expected_index`."""

    def score_index(index):
        similarity = sum(map(_compute_similarity, segment, lines[index:], strict=False))
        return similarity, -abs(index - expected_index)

    return max(range(min_index, len(lines)), key=score_index, default=min_index)


def _truncate_line(line, segment):
    """Truncate `line` after as many words as its counterpart in `segment`, if that is truncated."""
    old_line = max(segment, key=lambda old_line: _compute_similarity(old_line, line))
    is_truncated = old_line.rstrip().endswith(ELLIPSIS)
    if not is_truncated or _compute_similarity(old_line, line) < MIN_LINE_SIMILARITY:
        return line
    word_count = len(old_line.rstrip().removesuffix(ELLIPSIS).split())
    words = list(re.finditer(r"\S+", line))[:word_count]
    if words and words[-1].end() < len(line):
        return f"{line[: words[-1].end()]} {ELLIPSIS}"
    return line


def run_page(page, namespace):
    """Run the blocks of `page` in order, and yield each block's match with its output."""
    for block in CODE_BLOCK.finditer(page.read_text(encoding="utf-8")):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(block[1], str(page), "exec"), namespace)
        yield block, output.getvalue()
    plt.close("all")


def update_page(page):
    """Rewrite the pictures and the stale blocks of `page`, and return the number of the blocks."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as directory, contextlib.chdir(directory):
        outputs = list(run_page(page, {"__name__": "__main__"}))
        for name in PICTURE_NAME.findall(text):
            if Path(name).exists():
                shutil.copy(name, ROOT / "docs/images")
    stale = [(block, output) for block, output in outputs if not is_block_current(block, output)]
    for block, output in reversed(stale):
        text = text[: block.start(2)] + update_output(block[2], output) + text[block.end(2) :]
    if stale:
        page.write_text(text, encoding="utf-8")
    return len(stale)


if __name__ == "__main__":
    matplotlib.use("Agg")
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(f"{path.name}: {update_page(path)} rewritten")
