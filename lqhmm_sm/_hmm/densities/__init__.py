"""The densities of the standardized errors. `base` has the interface, and `registry` the names."""
