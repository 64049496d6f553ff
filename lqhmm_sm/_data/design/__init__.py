"""From formulas and data to design matrices. This depends on patsy's internals: keep it small."""
