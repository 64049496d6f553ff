"""Maximum likelihood estimation: EM, Newton's method, BFGS and the multistart search."""
