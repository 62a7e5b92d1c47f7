"""Small trees of tensors: tuples, named tuples, lists and dicts, with `None` as an empty branch."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

Tree = Any
_BRANCHES = (tuple, list, dict)


def leaves(tree: Tree) -> list[Any]:
    """The leaves, depth first."""
    if tree is None:
        return []
    if not isinstance(tree, _BRANCHES):
        return [tree]
    found = []
    for branch in tree.values() if isinstance(tree, dict) else tree:
        if isinstance(branch, _BRANCHES):
            found += leaves(branch)
        elif branch is not None:
            found.append(branch)
    return found


def tree_map(function: Callable[..., Any], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to the matching leaves of trees that share a structure."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key], *(other[key] for other in others)) for key in tree}
    if isinstance(tree, (tuple, list)):
        branches = [tree_map(function, *group) for group in zip(tree, *others, strict=True)]
        return like_tuple(tree, branches)
    return function(tree, *others)


def like_tuple(template: Any, items: Iterable[Any]) -> Any:
    """A sequence of the template's own type, named or not."""
    return type(template)(*items) if hasattr(template, "_fields") else type(template)(items)


def rebuild(template: Tree, new_leaves: Iterable[Any]) -> Tree:
    """The template's structure around other leaves."""
    remaining: Iterator[Any] = iter(new_leaves)
    return tree_map(lambda _: next(remaining), template)
