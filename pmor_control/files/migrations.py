"""Bring the tree of an older file up to the present format, one version at a time.

A step sees one record, as its tag and its fields, and returns them as the next version has them.
A new field with a default needs no step.
"""

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]


def _to_format_2(tag: str, fields: Fields) -> tuple[str, Fields]:
    if tag in ("linear family", "measured family", "nonlinear family"):
        fields["report"] = "The family was saved in format 1, which holds no report."
    if name := {"moment form": "G", "observer": "delta"}.get(tag):
        fields[name] = fields.pop("gain")
    return tag.replace(" gain", " input"), fields


STEPS: dict[int, Callable[[str, Fields], tuple[str, Fields]]] = {1: _to_format_2}
"""The step that leads away from each old version."""

FORMAT_VERSION = max(STEPS) + 1  # so no version can be added without its step


def migrated(node: Any, version: int) -> Any:
    """`node`, from a file of that `version`, as the present format would hold it."""
    if isinstance(node, list):
        return [migrated(item, version) for item in node]
    if not isinstance(node, dict) or "record" not in node:
        return node
    tag = node["record"]
    fields = {key: migrated(value, version) for key, value in node["fields"].items()}
    for old in range(version, FORMAT_VERSION):
        tag, fields = STEPS[old](tag, fields)
    return {"record": tag, "fields": fields}
