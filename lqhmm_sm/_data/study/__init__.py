"""The study: its subjects, the visit of each row, the follow-up and the survey design.

Read `time_grid`, `alignment`, `timeline` and `record`, in that order.
"""
