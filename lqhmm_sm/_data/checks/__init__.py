"""Detect probable mistakes in data that can be used. No result depends on these checks.

A `check_*` function yields a `Diagnostic` for each problem that it finds, and a `validate_*`
function raises an InputError. A parameter named `label` says how messages refer to a column.
The module `pipeline` runs the checks.
"""
