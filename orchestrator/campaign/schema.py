"""The JSON Schema that editors use to complete and check a campaign file.

`python -m orchestrator.campaign.schema > schedules/campaign.schema.json` publishes it.
"""

import json
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from orchestrator.campaign.limits import LimitsSection
from orchestrator.campaign.sections import Campaign
from orchestrator.campaign.step_registry import WORDS

Schema = dict[str, Any]


def _ref(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}


def _only(properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _as_written(key: str, field: Schema) -> Schema:
    """Pydantic describes the value once read. A file may also give a parameter, or one item for a list."""
    if key in ("steps", "else"):
        return _ref("steps")
    field = next((each for each in field.get("anyOf", ()) if each.get("type") != "null"), field)
    field = {name: value for name, value in field.items() if name not in ("title", "default")}
    if field.get("type") == "string" and "enum" not in field:
        return field if "description" in field else {"type": ["string", "number"]}
    if key == "save":
        return {"type": "object", "additionalProperties": field["additionalProperties"]}
    if key == "metadata":
        return {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}}
    if field.get("type") == "array":
        item = _as_written("", field["items"])
        item = {"anyOf": [item, {"type": "string"}]} if key in LimitsSection.model_fields else item
        return {"anyOf": [field | {"items": item}, item]}
    return field if "$ref" in field else {"anyOf": [field, _ref("parameter")]}


def json_schema() -> Schema:
    classes: list[type[BaseModel]] = [Campaign, *WORDS.values()]
    _, generated = models_json_schema([(each, "validation") for each in classes])
    models: dict[str, Schema] = generated["$defs"]
    models = {name: model for name, model in models.items() if "properties" in model}
    for model in models.values():
        del model["title"]
        model["properties"] = {key: _as_written(key, field) for key, field in model["properties"].items()}
    words = {}
    for word, model_class in WORDS.items():
        model = models[model_class.__name__]
        model.pop("required", None)  # `defaults` may supply any key
        lone = [model["properties"][model_class.shorthand]] if model_class.shorthand else []
        forms = [_ref(model_class.__name__), *lone, {"type": "null"}]
        words[word] = {"description": model["description"], "anyOf": forms}
    campaign = models.pop("Campaign")
    campaign["properties"] |= {
        "parameters": {"type": "object", "description": "Values named as $name, and changed with --set."},
        "defaults": _ref("words"),
        "procedures": {"type": "object", "additionalProperties": _ref("steps")},
    }
    step = {"anyOf": [{"type": "string"}, _ref("words") | {"minProperties": 1, "maxProperties": 1}]}
    models |= {
        "parameter": {"type": "string", "pattern": r"\$"},
        "words": _only(words),
        "steps": {"type": "array", "minItems": 1, "items": step},
    }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **campaign, "$defs": models}


if __name__ == "__main__":
    print(json.dumps(json_schema(), indent=1))
