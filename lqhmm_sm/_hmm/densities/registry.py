"""The densities of models with discrete states, by the name that ``density=`` takes."""

from .base import Density
from .laplace import AsymmetricLaplace
from .normal import Normal
from .normal_mixture import NormalMixture

REGISTRY: dict[str, type[Density]] = {
    density.name: density for density in (Normal, AsymmetricLaplace, NormalMixture)
}


def register_density[D: Density](density: type[D]) -> type[D]:
    """Add the class `density` to `REGISTRY` and return it, so that this works as a decorator.

    Raise TypeError unless each of the density's own (*shape*) parameters has a name, a kind of
    constraint and a starting value.
    """
    # The starting shape is (1, shape_count), and is built from `shape_start` by default.
    shape_count = density().initialize_shape().size
    if not len(density.shape_names) == len(density.shape_kinds) == shape_count:
        raise TypeError("shape_names, shape_kinds and shape_start must have the same length.")
    REGISTRY[density.name] = density
    return density
