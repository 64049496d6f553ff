"""Fit one model or a grid of models to a dataset, and check the solutions."""
