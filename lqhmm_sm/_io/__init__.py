"""Saved results.

A file of format 5 is a zip archive of ``manifest.json`` and numeric arrays ``arrays/N.npy``.
The manifest has ``kind`` ("lqhmm_sm results"), ``format``, ``written_by`` (the package's
version), ``holds`` (the class that saved it), one ``model``, and a list of ``fits``. `schema`
lists the keys of these sections, and ``remove_data`` omits those marked with an asterisk:

model
    formulas: all seven
    description: names of columns and terms, factor levels and contrasts, counts, and diagnostics
    structure: the numbers of states and classes, what varies by them, and the model's options
    level, for a latent AR(1) process: the time gaps between visits, and whether it drifts
    inputs*: the index, the columns used, and the groups, times and other keys
    clock*: the time grid, that is the planned visits, the step or continuous time, and the origin
    study*, follow_up*: each row's subject and position; each subject's design, entry and end
    panel*, candidates*: the encoded rows that were fitted, and the rows that fitted the transforms
    spare*: the columns of ``keep``, if any
    scope*: the formulas' constants by value, and their modules and functions by name
each fit
    options: the arguments of `fit`, in which `nboot` may be null from format 5 on
    estimate: the quantile level, the parameters, the likelihood, the starts and the diagnostics
    membership_tests: the score tests of the membership terms
    bootstrap, if it ran: the replicates, and the status of each
    resampling, with it: the seed and checksum, each subject's unit*, and each unit's stratum*

A value that JSON lacks is an object with one key, its type tag, such as
``{"array": "arrays/0.npy"}``, ``{"tuple": [1, 2]}`` or ``{"float": "nan"}``. `codec` lists the
tags.

Loading trusts the saved panel, and evaluates no formula. `migrations` converts each earlier format
to the next. Formats 1 and 2 (versions 0.1 and 0.2) have no panel, so their migration builds one.

The *panel* is the fitted rows as numeric design matrices and responses.
"""
