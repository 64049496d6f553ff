"""Conversions from earlier file formats to the current one, on plain sections.

They reproduce what each format's writer did, so they must not follow changes in how the package
reads new data. They share only code that every saved file already depends on: the evaluation of
formulas in `format2_encoders`, and the units of time in `format2_rows`.
"""
