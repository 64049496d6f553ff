"""Confidence intervals and hypothesis tests: the bootstrap, and Wald, score and LR tests."""
