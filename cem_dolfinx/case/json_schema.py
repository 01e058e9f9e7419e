"""The JSON Schema of a case file, with which editors complete and check it."""

import json
from collections.abc import Mapping
from typing import Any

from cem_dolfinx.case.schema import CASE
from cem_dolfinx.case.validators import Table, Validator


def json_schema() -> str:
    """The schema as JSON: the type of each key, but no rules between keys and none for formulas."""
    definitions: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        match value:
            case Table(name=name) if name:
                definitions[name] = plain(value.schema)
                return {"$ref": f"#/definitions/{name}"}
            case Validator():
                return plain(value.schema)
            case Mapping():
                return {key: plain(entry) for key, entry in value.items()}
            case list():
                return [plain(entry) for entry in value]
        return value

    header = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "cem-dolfinx case"}
    return json.dumps(header | plain(CASE) | {"definitions": definitions}, indent=2)
