"""Names for the arrays in a nest of dictionaries, tuples, dataclasses and other pytrees."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcjax.errors import InputError
from mcjax.io import limits


def named_arrays(tree: Any, *, lists_are_arrays: bool = True) -> dict[str, Any]:
    """Each array by its path, such as ``layer.w`` or ``x[1]``. A lone array is ``x``.

    With `lists_are_arrays`, a list or tuple that is rectangular is one array.
    """
    arrays: dict[str, Any] = {}
    for name, leaf in _leaves(tree, "", 0, lists_are_arrays):
        if name in arrays:
            raise InputError(f"Two variables are both called {name!r}.")
        arrays[name] = leaf
    return arrays


def is_nest(source: Any) -> bool:
    """Whether a source holds several arrays, and is not itself one."""
    return _children(source, lists_are_arrays=True) is not None


def _leaves(node: Any, path: str, depth: int, lists_are_arrays: bool) -> Iterator[tuple[str, Any]]:
    children = _children(node, lists_are_arrays)
    if children is None:
        yield path or "x", node
        return
    if depth >= limits.MAX_NESTING:
        raise InputError(f"The draws are nested more than {limits.MAX_NESTING} dictionaries deep.")
    for key, child in children.items():
        if isinstance(key, _Index):
            name = f"{path or 'x'}[{key.index}]"
        else:
            name = f"{path}.{key}" if path else str(key)
        if child is not None:
            yield from _leaves(child, name, depth + 1, lists_are_arrays)


@dataclasses.dataclass(frozen=True)
class _Index:
    index: int


def _children(node: Any, lists_are_arrays: bool) -> Mapping[Any, Any] | None:
    if isinstance(node, Mapping):
        return node
    if hasattr(node, "_asdict"):
        return node._asdict()
    if dataclasses.is_dataclass(node):
        fields = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        return {name: value for name, value in fields.items() if not isinstance(value, str)}
    if isinstance(node, list | tuple):
        if lists_are_arrays and not _holds_variables(node):
            return None
        return {_Index(index): child for index, child in enumerate(node)}
    if node is None or hasattr(node, "shape") or np.isscalar(node):
        return None
    import jax  # Only a class that was registered with JAX gets here.

    children, _ = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    if any(child is node for child in children):
        return None
    return {_Index(index): child for index, child in enumerate(children)}


def _holds_variables(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether the items are arrays [chain, draw, ...], and not the chains of one array.

    Chains differ at most in their first axis. Arrays of one shape could be either: a tuple of them
    is taken for variables only if it would otherwise have more variables than draws.
    """
    if not items or np.isscalar(items[0]):
        return False
    if not all(hasattr(item, "shape") for item in items):
        return any(
            item is None or _children(item, lists_are_arrays=True) is not None for item in items
        )
    shapes = {item.shape for item in items}
    if min(map(len, shapes)) < 2 or len({shape[:2] for shape in shapes}) > 1:
        return False
    return len(shapes) > 1 or (isinstance(items, tuple) and items[0].shape[0] < items[0].shape[1])
