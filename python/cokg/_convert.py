"""Python's values in the forms that the native module takes, and back."""

import dataclasses
import numbers
import os
from collections.abc import Iterable, Mapping
from typing import Any, SupportsFloat, TypeAlias, TypeVar

from cokg._errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]
Study: TypeAlias = FilePath | Mapping[str, Any]
Point: TypeAlias = dict[str, Any]
Result: TypeAlias = SupportsFloat | Mapping[str, SupportsFloat | None] | None

_Built = TypeVar("_Built")


def plain(value: Any) -> Any:
    """Turn NumPy's scalars, paths and any collection into JSON's types. None is no key's value."""
    if isinstance(value, str | bool):
        return value
    if hasattr(value, "to_csv") and hasattr(value, "columns"):
        raise InputError("a study cannot hold a frame; save it as CSV, and give the path")
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    # A larger one fits no integer of a study file. As a float it is refused under its key's name.
    if isinstance(value, numbers.Integral) and int(value).bit_length() < 64:
        return int(value)
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): _under(key, entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, set | frozenset):
        raise InputError("a set has no order that would stay the same; give a list")
    if isinstance(value, Iterable):
        return [plain(entry) for entry in value]
    raise InputError(f"{value!r} is neither text, a number nor a boolean; give one of those")


def _under(key: object, value: object) -> Any:
    try:
        return plain(value)
    except InputError as error:
        raise InputError(f"`{key}`: {error}") from None


def study_source(study: Study) -> str | dict[str, Any]:
    """Give a path, or a study file's keys."""
    if isinstance(study, Mapping):
        return dict(plain(study))
    if isinstance(study, str | os.PathLike):
        return os.fspath(study)
    raise TypeError(f"a study is a path or a dict of a study file's keys, not {study!r}")


def names(given: Iterable[str]) -> list[str]:
    """Give a list of names, of which text is one and not a letter each."""
    return [given] if isinstance(given, str) else list(given)


def number(value: object) -> float:
    """Read a result. None or pandas' NA is one that is lacking, and no text is one."""
    if value is None or type(value).__name__ == "NAType":
        return float("nan")
    if isinstance(value, str | bytes) or not isinstance(value, SupportsFloat):
        kind = type(value).__name__
        raise TypeError(f"a result is a number, or a dict of them by outcome, and this is a {kind}")
    return float(value)


def build(kind: type[_Built], json: Mapping[str, Any], **replaced: object) -> _Built:
    """Make a dataclass from the keys that it has fields for."""
    given = {**json, **replaced}
    names = (field.name for field in dataclasses.fields(kind))  # type: ignore[arg-type]
    return kind(**{name: given[name] for name in names if name in given})
