"""Compare printed output with the manual's copy, allowing for differences between processors.

A maximum is the same on every processor, so an estimate may only round differently. The early
stages of EM run in single precision, though, so a start or a resample can end at another maximum.
"""

import re
from typing import NamedTuple

ELLIPSIS = "..."

# Tolerances, which are added to one unit in the last digit shown
ESTIMATE_RTOL = 1e-5
BOOTSTRAP_RTOL = 0.05  # the Monte Carlo error of a standard error from 200 resamples
PVALUE_ATOL = 0.03  # the largest effect of that on a p-value
ENTROPY_RTOL = 0.005  # on a flat maximum, the entropy changes more than the likelihood
COUNT_RTOL = 0.2  # of a number of starts or resamples, plus 2
MEMBERSHIP_FACTOR = 8  # on bootstrap tolerances: one resample near separation changes them all
FLEXIBLE_RTOL = 0.01  # many shapes of a flexible density fit about equally well
MAX_FLEXIBLE_TOLERANCE = 0.05

_TOKEN = re.compile(r"\.\.\.|[A-Za-z_]\w*|(?:(?<![\w-])-)?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
_BOOTSTRAP_HEADER = re.compile(r"std.err|lower +upper|P>|pvalue|icl +entropy")
_EXACT_HEADER = re.compile(r"\bshare\b")  # calibration's limits involve no resamples
_LIMIT_COLUMN = re.compile(r"lower|upper|\[0\.|0\.\d+\]")
_ICL = re.compile(r"ICL: +[\d.]+")
_INTERVAL = re.compile(r"\[ *-?[\d.]+, *-?[\d.]+\]")
_START_COUNT = re.compile(r"(?:Starts at best:|^(?:best|dropped|lower maximum)) +\d+(?: of \d+)?")
_RESAMPLE_COUNT = re.compile(r"\d+ (?:failed|did not|moved|reached|ended)")
_PVALUE = re.compile(r"\bp(?:-value)? = [\d.]+")
_CHI_SQUARED = re.compile(r"chi2\(\d+\) = [\d.]+")


class Token(NamedTuple):
    """A word, or a number with its absolute tolerance."""

    text: str
    tolerance: float = 0.0

    def is_matched_by(self, text):
        if is_number(self.text) and is_number(text):
            return abs(parse_number(self.text) - parse_number(text)) <= self.tolerance
        return self.text == text


def is_number(text):
    return text.lstrip("-")[:1].isdigit()


def parse_number(text):
    return float(text.replace(",", ""))


def compute_rounding_unit(text):
    """Return one unit in the last digit of a decimal, or 0 for an integer, which is exact."""
    digits, _, exponent = text.partition("e")
    decimal_count = len(digits.partition(".")[2])
    if not decimal_count and not exponent:
        return 0.0
    return 1.001 * 10.0 ** (int(exponent or 0) - decimal_count)


def parse_tokens(output):
    """Split `output`. A table's header says which numbers below it come from resamples."""
    tokens = []
    header = ""
    for line in output.splitlines():
        if _BOOTSTRAP_HEADER.search(line) and not _PVALUE.search(line):
            header = "" if _EXACT_HEADER.search(line) else line
        elif not line.strip() or line.startswith("==="):
            header = ""
        for match in _TOKEN.finditer(line):
            tolerance = _compute_tolerance(match, line, header) if is_number(match[0]) else 0.0
            tokens.append(Token(match[0], tolerance))
    return tokens


def _compute_tolerance(match, line, header):
    """Return the absolute tolerance of the number `match` in `line`, below the line `header`."""
    magnitude = abs(parse_number(match[0]))
    rounding = compute_rounding_unit(match[0])

    def find_enclosing(pattern):
        candidates = pattern.finditer(line)
        return next((m[0] for m in candidates if m.start() <= match.start() < m.end()), None)

    if find_enclosing(_START_COUNT) or find_enclosing(_RESAMPLE_COUNT):
        return 2 + COUNT_RTOL * magnitude
    if not rounding:
        return 0.0
    if interval := find_enclosing(_INTERVAL):
        return rounding + _compute_limit_tolerance(_TOKEN.findall(interval))

    # Columns are right-aligned, so a number belongs to the heading that ends where it does.
    headings = {m.end(): m[0] for m in re.finditer(r"\S+", header)} if header != line else {}
    column = headings.get(match.end(), "")
    limit_ends = [end for end, heading in headings.items() if _LIMIT_COLUMN.match(heading)]
    if find_enclosing(_PVALUE) or column == "p" or column.startswith(("P>", "pvalue")):
        tolerance = min(PVALUE_ATOL, 0.002 + magnitude)
    elif column in ("err", "std_err", "z"):
        tolerance = BOOTSTRAP_RTOL * magnitude
    elif find_enclosing(_CHI_SQUARED) or column in ("chi2", "statistic"):
        tolerance = 2 * BOOTSTRAP_RTOL * magnitude
    elif match.end() in limit_ends:
        limits = [m[0] for m in _TOKEN.finditer(line) if m.end() in limit_ends]
        tolerance = _compute_limit_tolerance(limits)
    elif find_enclosing(_ICL) or column in ("icl", "entropy"):
        return rounding + ENTROPY_RTOL * magnitude
    else:
        return rounding + ESTIMATE_RTOL * magnitude
    if line.startswith(("membership", "threshold")):
        tolerance *= MEMBERSHIP_FACTOR
    return rounding + tolerance


def _compute_limit_tolerance(limits):
    """A percentile limit has a Monte Carlo error of about 5% of its interval's width."""
    values = [parse_number(limit) for limit in limits if is_number(limit)]
    return BOOTSTRAP_RTOL * (max(values) - min(values))


def is_matching_output(shown, output, is_flexible=False, tolerance_factor=1):
    """Return whether `shown`, in which an ellipsis matches anything, matches `output`."""
    tokens = []
    for text, tolerance in parse_tokens(output):
        if is_flexible and is_number(text) and compute_rounding_unit(text):
            tolerance += min(FLEXIBLE_RTOL * abs(parse_number(text)), MAX_FLEXIBLE_TOLERANCE)
        tokens.append(Token(text, tolerance_factor * tolerance))

    positions = {0}  # the lengths of the prefixes of `tokens` that match so far
    for text, _ in parse_tokens(shown):
        if text == ELLIPSIS:
            positions = set(range(min(positions), len(tokens) + 1))
        else:
            positions = {
                i + 1 for i in positions if i < len(tokens) and tokens[i].is_matched_by(text)
            }
        if not positions:
            return False
    return len(tokens) in positions
