"""The check of the manual's printed figures, and the command that rewrites them.

`is_matching_output(shown, output)` compares the text that a page shows with the text that its code
prints. Words and most integers must be equal, and "..." matches anything. An estimate may differ by
one unit in its last digit. Numbers that depend on random starts or resamples get wider tolerances,
by their column or context: about 5% for standard errors, 5% of the width for limits, up to 0.03 for
p-values, 20% for counts, 0.5% for entropy, and 8 times the bootstrap tolerances in a membership
row. A block is stale if it does not match. `update_output(shown, output)` returns the new text of a
block, and `update_page` rewrites a page's stale blocks and returns their number.
"""

import pytest

from .manual import update_output, update_page
from .output_comparison import is_matching_output

#: An artificial summary with one number of each kind.
OUTPUT = """\
Starts at best:   74 of 261   Log-Likelihood:   -878.301
No. Observations:     1,945
========================================================
              coef  std err       z  P>|z|    [0.025    0.975]
--------------------------------------------------------------
years      -0.0642   0.0102  -6.282  0.000   -0.0824   -0.0376
trt         0.0450   0.0676   0.665  0.506   -0.0719    0.1849
membership  1.2000   0.4000   3.000  0.003    0.5000    2.2000
p[1->2]     0.1000   0.0200                   0.0600    0.1400
==============================================================

time    -0.1635  [-0.1826, -0.1002]
statistic = 88.793, p-value = 0.025 (39 replicates)
[3] Equal slopes: chi2(6) = 13.390, p = 0.037. 200 resamples; 14 moved.

states      llf     icl  entropy
3      -1005.89  2919.9    408.1
"""


@pytest.mark.parametrize(
    ("original", "accepted", "rejected"),
    [
        ("-878.301", "-878.303", "-878.401"),
        ("1,945", "1945", "1,946"),
        ("74 of", "70 of", "30 of"),
        ("-0.0642", "-0.0643", "-0.0645"),
        ("-0.0642", "-0.0641", "0.0642"),
        ("0.0676", "0.0690", "0.0760"),
        ("-6.282", "-6.100", "-5.000"),
        ("0.506", "0.520", "0.606"),
        ("0.000 ", "0.001 ", "0.020 "),
        ("0.1849", "0.1900", "0.2200"),
        ("0.0600", "0.0620", "0.0700"),
        ("-0.1826", "-0.1850", "-0.1950"),
        ("88.793", "88.794", "89.793"),
        ("p[1->2]", "p[1->2] ", "p[1->3]"),
        ("13.390", "13.900", "17.000"),
        ("14 moved", "16 moved", "30 moved"),
        ("200 resamples", "200  resamples", "199 resamples"),
        ("408.1", "409.2", "418.1"),
        ("-1005.89", "-1005.88", "-1006.89"),
        ("0.4000", "0.5000", "0.9000"),
        ("years", " years", "months"),
    ],
)
def test_numbers_match_within_their_tolerance(original, accepted, rejected):
    """Replacing `original` by `accepted` is within the tolerance, and by `rejected` is not."""
    assert is_matching_output(OUTPUT.replace(original, accepted), OUTPUT)
    assert not is_matching_output(OUTPUT.replace(original, rejected), OUTPUT)


def test_ellipsis_matches_any_text():
    """The mismatches are a wrong number, a wrong order, and two texts that differ in length."""
    assert is_matching_output("...\ntrt 0.0450 ...\ntime -0.1635\n...", OUTPUT)
    assert not is_matching_output("...\ntrt 0.0550 ...", OUTPUT)
    assert not is_matching_output("...\ntime -0.1635\n...\ntrt 0.0450\n...", OUTPUT)
    assert not is_matching_output("Starts at best: 74 of 261", OUTPUT)
    assert not is_matching_output(OUTPUT + "more", OUTPUT)


def test_update_keeps_ellipses():
    """The new output has a changed estimate and an inserted line.

    The omitted parts must stay omitted.
    """
    lines = OUTPUT.splitlines()
    shown = "\n".join([*lines[:2], "...", lines[5], "trt         0.0450 ...", "...", lines[-1], ""])
    output = OUTPUT.replace("0.0450", "0.0990").replace("No. Obs", "Step: one row\nNo. Obs")
    updated = update_output(shown, output)
    assert updated == shown.replace("0.0450", "0.0990").replace("No. Obs", "Step: one row\nNo. Obs")
    assert is_matching_output(updated, output)
    assert not is_matching_output(shown, output)


def test_only_stale_blocks_are_rewritten(tmp_path):
    """The second block is kept, since 0.50 is within one unit of 0.51.

    The third uses its variable.
    """

    def format_block(code, shown):
        """Return the Markdown of a code block, followed by its shown output."""
        return f"Text.\n\n```python\n{code}\n```\n\n```text\n{shown}\n```\n"

    page = tmp_path / "page.md"
    current_block = format_block("x = 2; print(0.51)", "0.50")
    page.write_text(
        format_block("print('a', 1)", "a 11") + current_block + format_block("print(x + 1)", "4")
    )
    assert update_page(page) == 2
    assert page.read_text() == format_block("print('a', 1)", "a 1") + current_block + format_block(
        "print(x + 1)", "3"
    )


def test_flexible_density_widens_the_tolerance():
    """Many shapes of that density fit about equally well.

    Decimals get 1% more, up to 0.05, and integers nothing.
    """
    shown = "llf -623.571, weight 0.5798, rows 1531"
    assert not is_matching_output(shown, "llf -623.579, weight 0.5790, rows 1531")
    assert is_matching_output(shown, "llf -623.579, weight 0.5790, rows 1531", is_flexible=True)
    for original, updated in (("623.571", "623.700"), ("0.5798", "0.5900"), ("1531", "1532")):
        assert not is_matching_output(shown, shown.replace(original, updated), is_flexible=True)
