"""Tables in, and pandas frames out."""

import csv
import dataclasses
import io
import math
import os
import sys
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

from cokg._answers import FrontPoint, Record, Trial
from cokg._convert import FilePath

if TYPE_CHECKING:
    import pandas

Table: TypeAlias = "FilePath | pandas.DataFrame | Iterable[Mapping[str, Any] | Record]"


def table_source(table: Table) -> str | bytes:
    """Give a path, or CSV that never touches the disk."""
    if isinstance(table, str | os.PathLike):
        return os.fspath(table)
    if _is_frame(table):
        return table.to_csv(index=any(name is not None for name in table.index.names)).encode()
    # A failure is no result.
    rows = [_row(at) for at in table if not (isinstance(at, Record) and at.result is None)]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    for row in rows:
        writer.writerow({name: None if _is_nan(cell) else cell for name, cell in row.items()})
    return text.getvalue().encode()


def _is_frame(table: object) -> "TypeGuard[pandas.DataFrame]":
    # Whoever has a frame has imported pandas.
    return "pandas" in sys.modules and isinstance(table, sys.modules["pandas"].DataFrame)


def _is_nan(cell: object) -> bool:
    return isinstance(cell, float) and math.isnan(cell)


def _by_outcome(numbers: float | dict[str, float] | None, ending: str) -> dict[str, float]:
    if numbers is None:
        return {}
    named = numbers if isinstance(numbers, dict) else {"value": numbers}
    return {name + ending: value for name, value in named.items()}


def _row(entry: object) -> dict[str, Any]:
    own: dict[str, Any]
    match entry:
        case Record(point, result, sd, origin):
            own = {**_by_outcome(result, ""), **_by_outcome(sd, "_sd")}
            own |= {"origin": origin} if origin else {}
        case FrontPoint(point, outcomes, chance):
            own = {name: at.predicted for name, at in outcomes.items()}
            own |= {f"{name}_sd": at.predicted_sd for name, at in outcomes.items()}
            own |= {"chance": chance} if chance is not None else {}
        case Trial(id, point, round):
            own = {"id": id, "round": round}
        case Mapping():
            return dict(entry)
        case _ if dataclasses.is_dataclass(entry) and not isinstance(entry, type):
            return dataclasses.asdict(entry)
        case _:
            raise TypeError(
                f"a table is a frame, or a list with a dict for each row, not {entry!r}"
            )
    # A parameter may have the name of one of these columns, and then keeps it.
    return {**point, **{f"{name}_" if name in point else name: at for name, at in own.items()}}


def to_frame(rows: Iterable[object]) -> "pandas.DataFrame":
    """Make a pandas frame of records, trials, a front or a simulation's runs.

    It has a column for each parameter and each outcome. What is inactive, failed or lacking is NaN.
    """
    try:
        import pandas
    except ImportError as error:
        raise ImportError("frames need pandas; install it with `pip install pandas`") from error
    rows = list(rows)
    frame = pandas.DataFrame([_row(entry) for entry in rows])
    parameters = dict.fromkeys(name for entry in rows for name in getattr(entry, "point", ()))
    return frame[[*parameters, *(name for name in frame.columns if name not in parameters)]]
