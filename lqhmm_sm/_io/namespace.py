"""Save and restore the names that formulas take from the caller's scope.

Constants are saved by value, and modules by name. A function, or any other object, is saved as an
import path, ``[module, dotted attribute]``, or as None if the caller will have to supply it.
"""

import importlib
import inspect
import sys
from collections.abc import Mapping
from contextlib import suppress
from itertools import accumulate
from operator import attrgetter
from typing import Any

import patsy
from scipy import stats

from ..exceptions import InputError
from .codec import is_encodable

#: Modules whose functions have a ``__module__`` from which they cannot be imported.
_REEXPORTING_MODULES = ("patsy", "scipy.special")

type Namespace = dict[str, Any]


def serialize_namespace(namespace: Namespace) -> dict[str, Any]:
    """Return the section "scope" of a saved file."""
    section: dict[str, Any] = {"constants": {}, "modules": {}, "functions": {}}
    for name, value in namespace.items():
        if inspect.ismodule(value):
            section["modules"][name] = value.__name__
        elif not callable(value) and is_encodable(value):
            section["constants"][name] = value
        else:
            section["functions"][name] = _find_import_path(value)
    return section


def list_candidate_namespaces(
    section: dict[str, Any], scope: Mapping[str, Any], is_explicit: bool
) -> list[Namespace]:
    """Return the one or two namespaces to try for a saved section "scope", in order.

    `scope` has the names that are available to the caller of `load`. If it `is_explicit`, that is
    passed in `eval_env`, it takes precedence over imports. A variable that was merely captured from
    the caller's frame may be unrelated to the saved one, so it is the second choice.

    The caller accepts the first of two only if its formulas reproduce the saved design matrices. A
    name that cannot be imported must be in `scope`.
    """
    # An empty attribute path denotes the module itself.
    import_paths = {name: [module, ""] for name, module in section["modules"].items()}
    import_paths |= section["functions"]
    imported = dict(section["constants"])
    overrides = {}
    for name, import_path in import_paths.items():
        try:
            imported[name] = _import_object(import_path)
        except (ImportError, AttributeError) as error:
            if name not in scope:
                raise InputError(
                    f"The saved formulas use {name!r}, which the file cannot store. Define or "
                    "import it before calling load, or pass it in eval_env."
                ) from error
            imported[name] = scope[name]
        supplied = scope.get(name, imported[name])
        # The caller's object may override the import only if both are callable, or neither is.
        if supplied is not imported[name] and callable(supplied) == callable(imported[name]):
            overrides[name] = supplied
    if overrides and not is_explicit:
        return [imported, imported | overrides]
    return [imported | overrides]


def _find_import_path(value: Any) -> list[str] | None:
    """Return the path of this very object in the outermost module that exports it, or None."""
    # A bound method is saved as the path of its instance, followed by its own name.
    if inspect.ismethod(value):
        owner_path = _find_import_path(value.__self__)
        return owner_path and [owner_path[0], f"{owner_path[1]}.{value.__name__}"]
    qualified_name = getattr(value, "__qualname__", getattr(value, "__name__", ""))
    defining_module = getattr(value, "__module__", None) or type(value).__module__
    # "a.b.c" gives "a", "a.b", "a.b.c". An outer, public path is less likely to change.
    packages = accumulate(defining_module.split("."), "{}.{}".format)
    for module_name in (*packages, *_REEXPORTING_MODULES):
        if module_name not in sys.modules or module_name == "__main__":
            continue
        members = vars(sys.modules[module_name])  # getattr could trigger deprecation warnings
        public_names = [name for name in members if not name.startswith("_")]
        # Try the object's own name, and then every public name, since an instance has no name of
        # its own. "__main__" is skipped above, because it is another script when the file is
        # loaded.
        for path in (qualified_name, *public_names):
            member_name, _, attribute = path.partition(".")
            with suppress(LookupError, AttributeError):
                if _get_nested_attribute(members[member_name], attribute) is value:
                    return [module_name, path]
    return None


def _import_object(import_path: list[str] | None) -> Any:
    """Invert `_find_import_path`. Raise ImportError if the caller must supply the object."""
    if import_path is None:
        raise ImportError("The object was not defined at the top level of a module.")
    module_name, path = import_path
    target = _get_nested_attribute(importlib.import_module(module_name), path)
    # Format 1 names the class that a patsy transform wraps, and a method without its instance.
    # `memorize_chunk` identifies such a class, and formulas need its wrapper function.
    if inspect.isclass(target) and hasattr(target, "memorize_chunk"):
        for function in vars(patsy).values():
            if getattr(function, "__wrapped__", None) is target:
                return function
        return patsy.stateful_transform(target)
    # These are the base classes of scipy's distributions, so assume the normal one.
    if path.startswith(("rv_continuous.", "rv_generic.")):
        # If the distribution was not the normal, the check of the log-likelihood fails.
        return getattr(stats.norm, target.__name__)
    if inspect.isfunction(target) and target.__code__.co_varnames[:1] == ("self",):
        raise ImportError(f"{path} is a method of an object that was not saved.")
    return target


def _get_nested_attribute(owner: object, path: str) -> Any:
    """Return the attribute at the dotted `path`, or `owner` itself if `path` is empty."""
    return attrgetter(path)(owner) if path else owner
