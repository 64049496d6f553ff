"""The distribution of all subjects' responses at each visit, estimated under dropout.

The estimator is augmented inverse-probability weighting (AIPW), whose mathematics is in
docs/estimators.md. The main modules, in reading order:

- `estimand` validates the arguments of `LQHMMResults.population`.
- `analysis` selects the imputation model, and builds the estimator.
- `estimator` combines the forecasts of `imputer` with the weights of `weights`.
- `augmentation` assembles them into a `distribution` for each group and visit.
- `bootstrap` repeats that in each resample, and `statistic` tabulates the results.

A *step* is the index of a visit. A *gap* is a missed visit that precedes a later response. A
*batch* is a set of resamples that are evaluated together, along the last axis of each array. A
*ranked* subject has no response, but counts as below or above all responses.
"""
