"""Bringing the manifest of an earlier format version up to date.

A migration works on the JSON tree, before any class is built, so it needs no old code. Each takes
one ``{"class": tag, "fields": {...}}`` node of its version and returns the node for the next.
`upgrade` applies it to every such node, innermost first.

Renaming or moving a class needs no migration: change its line in `tags.py`. To rename, split or
drop a field, or to replace a class, raise `VERSION` and add a migration from the old one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

#: The format version that this release writes.
VERSION = 3

Node = dict[str, Any]


def _from_version_1(node: Node) -> Node:
    """Change nothing: version 2 only added nodes, for labels that version 1 held as text."""
    return node


def _from_version_2(node: Node) -> Node:
    """Turn notes from plain text into warnings. Their codes are unknown, so they share one."""
    subjects = {"Fit": "fit", "TableForm": "data"}
    if node["class"] not in subjects or "notes" not in node["fields"]:
        return node
    texts = node["fields"]["notes"]["tuple"]
    if node["class"] == "TableForm":  # it added the full stop only when it warned
        texts = [f"{text}." for text in texts]
    shared = {"note": subjects[node["class"]], "code": "from-earlier-release", "remedy": ""}
    notes = [{**shared, "fact": text} for text in texts]
    return {**node, "fields": {**node["fields"], "notes": {"tuple": notes}}}


_MIGRATIONS: dict[int, Callable[[Node], Node]] = {1: _from_version_1, 2: _from_version_2}


def upgrade(content: Any, version: int) -> Any:
    """Rewrite a manifest's content in the current format.

    Parameters
    ----------
    content : JSON value
        The tree under the manifest's key ``content``. It is not changed.
    version : int
        The version that wrote it, from 1 to `VERSION`.

    Returns
    -------
    JSON value
        The tree as this release would have written it.
    """
    for earlier in range(version, VERSION):
        content = _migrate_tree(content, _MIGRATIONS[earlier])
    return content


def _migrate_tree(tree: Any, migration: Callable[[Node], Node]) -> Any:
    """Apply `migration` to each class node in `tree`, after the nodes within it."""
    if isinstance(tree, list):
        return [_migrate_tree(item, migration) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "class" in tree:
        fields = {name: _migrate_tree(part, migration) for name, part in tree["fields"].items()}
        return migration({"class": tree["class"], "fields": fields})
    return {key: _migrate_tree(part, migration) for key, part in tree.items()}
