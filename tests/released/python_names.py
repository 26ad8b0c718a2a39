"""Prints the installed Python package's public names and signatures, as JSON.

Run under a release, it makes that release's `python.json`. tests/python/test_released.py compares
today's package with that file.
"""

import dataclasses
import inspect
import json
from collections.abc import Callable
from typing import Any

import cokg
import cokg.optuna

# These make an object a context manager, or show it in a notebook.
PROTOCOLS = ("__enter__", "__exit__", "_repr_html_")


def parameters(function: Callable[..., Any]) -> list[str]:
    """Give each parameter as `name` or `name=default`, after a `*` if it is keyword-only."""

    def written(parameter: inspect.Parameter) -> str:
        star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
        return star + str(parameter.replace(annotation=parameter.empty))

    return [written(parameter) for parameter in inspect.signature(function).parameters.values()]


def members(name: str, kind: type) -> dict[str, list[str]]:
    """Give a class's attributes, its methods with their parameters, and its public bases."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    found: dict[str, list[str]] = {f"{name}.{field.name}": [] for field in fields}
    for member, value in inspect.getmembers(kind):
        is_public = not member.startswith("_") or member in PROTOCOLS
        if is_public and not hasattr(Exception, member):
            found[f"{name}.{member}"] = parameters(value) if inspect.isfunction(value) else []
    bases = [base.__name__ for base in kind.__mro__[1:] if "._" not in base.__module__]
    return found | {f"{name} is a {base}": [] for base in bases if base != "object"}


def names() -> dict[str, list[str]]:
    """Give every public name, with its parameters if it can be called."""
    public = {name: getattr(cokg, name) for name in cokg.__all__}
    found: dict[str, list[str]] = {}
    for name, value in (public | {"optuna.Sampler": cokg.optuna.Sampler}).items():
        is_exception = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = parameters(value) if callable(value) and not is_exception else []
        if inspect.isclass(value):
            found |= members(name, value)
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in names().items())
    print("{\n" + ",\n".join(lines) + "\n}")
