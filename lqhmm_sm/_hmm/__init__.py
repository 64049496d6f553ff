"""The hidden Markov model and its recursions, on arrays only."""
