"""Write docs/api.md from the docstrings: `python -m bench.api_reference`."""

import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import semis_jax
from semis_jax.applications import problems, structural

PAGE = Path(__file__).resolve().parents[1] / "docs" / "api.md"

_HEAD = """# API reference

Written from the docstrings by `python -m bench.api_reference`. What isn't here is not public.
"""
# A section takes the exported names that are defined in its layer.
_LAYERS = {
    "Priors and models": "modelling",
    "Methods": "methods",
    "Running and results": "driver",
    "Comparisons and plots": "reports",
}
# The methods of these two kinds of object are mostly for the sampler's own use.
_MODEL_MEMBERS = ("from_numpy", "from_numpyro", "from_pymc")
_MODEL_MEMBERS += ("dimension", "args", "with_args", "parameters")
_INTERNAL = {"transform", "dimension", "steps", "finish", "init", "reopen", "continues"}


def render() -> str:
    parts = [_HEAD]
    exported = _exported(semis_jax)
    for title, layer in _LAYERS.items():
        parts.append(f"## {title}\n")
        for name, value in exported.items():
            if value.__module__.split(".")[1] == layer:
                parts += _entries(name, value)
    for title, module in {"Reference problems": problems, "Structures": structural}.items():
        parts.append(f"## {title}\n\nIn `{module.__name__}`.\n")
        for name, value in _exported(module).items():
            parts += _entries(name, value)
    return "\n".join(parts)


def _exported(module: ModuleType) -> dict[str, Any]:
    values = {name: getattr(module, name) for name in module.__all__}
    return {name: value for name, value in values.items() if callable(value)}


def _entries(name: str, value: Any) -> list[str]:
    if not inspect.isclass(value):
        return [_entry("###", name + _signature(value), value)]
    # A record that is only ever returned has its fields, and no call.
    signature = _signature(value)
    is_returned = name in ("Result", "Mode", "Study", "Comparison") or len(signature) > 120
    entries = [_entry("###", name if is_returned else name + signature, value)]
    if is_returned and "Attributes:" not in value.__doc__ and hasattr(value, "__match_args__"):
        entries.append(f"Fields: {', '.join(f'`{field}`' for field in value.__match_args__)}.\n")
    for key in _members(value):
        member = getattr(value, key)
        call = "" if isinstance(member, property) else _signature(member)
        entries.append(_entry("####", f"{name}.{key}{call}", member))
    if value is semis_jax.SeMIS:
        paper = type(value.paper())
        entries.append(_entry("####", paper.__name__ + _signature(paper), paper))
    return entries


def _members(cls: type) -> list[str]:
    if cls is semis_jax.Model:
        return list(_MODEL_MEMBERS)
    if cls.__module__.startswith("semis_jax.modelling"):
        return []
    return [
        key
        for key, member in vars(cls).items()
        if not key.startswith("_")
        and key not in _INTERNAL
        and (
            inspect.isfunction(member) or isinstance(member, property | staticmethod | classmethod)
        )
        and getattr(cls, key).__doc__
    ]


def _signature(function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def _entry(level: str, title: str, value: Any) -> str:
    text = inspect.cleandoc(value.__doc__)
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^ {4}([\w*, ]+): ", r"- `\1`: ", text, flags=re.M)
    text = re.sub(r"^(Args|Attributes|Returns|Raises):$", r"\1:\n", text, flags=re.M)
    return f"{level} `{title}`\n\n{text}\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
