"""Marks for the expected warnings that tests in several modules share."""

import pytest

allow_few_replicates = pytest.mark.filterwarnings(r"ignore:\d+ replicates are too few for 95%")
allow_small_group = pytest.mark.filterwarnings("ignore:A group of fewer than 10 subjects")
allow_separation = pytest.mark.filterwarnings("ignore:The classes show complete separation")
allow_imputed_covariates = pytest.mark.filterwarnings(
    "ignore:At missed visits, .* had to be imputed"
)
allow_outlier = pytest.mark.filterwarnings(
    "ignore:.*(a value far from its others|One mistyped value)"
)
allow_certain_dropout = pytest.mark.filterwarnings("ignore:.*were nearly certain to drop out")
