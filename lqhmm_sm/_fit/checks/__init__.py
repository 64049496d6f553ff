"""Detect solutions that are unreliable, or need care in their interpretation.

Each `check_*` function yields a `Diagnostic`, with a cause and a remedy, for each problem found.
"""
