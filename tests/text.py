"""Reports as single lines of text, so that line wrapping cannot affect a match."""


def normalize_text(report):
    """Return `str(report)` with single spaces."""
    return " ".join(str(report).split())


def format_summary(results):
    """Return the summary of `results` with single spaces."""
    return normalize_text(results.summary())
