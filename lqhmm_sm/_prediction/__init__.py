"""Predictive distributions, trajectories, calibration and simulation."""
