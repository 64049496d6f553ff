"""The computations behind the methods of the results classes, as functions of a `Fit`."""
