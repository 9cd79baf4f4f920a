"""A Python function as a tool. Its parameters are placeholders, and it returns its answer."""

import csv
import inspect
import traceback
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from knownbrain.core.errors import InputError
from knownbrain.core.volumes import Field, Image, Labels
from knownbrain.formats.warps import save_field
from knownbrain.formats.writing import save_volume
from knownbrain.scoring.commands import KNOWN, check_together, states_of
from knownbrain.scoring.measurements.frames import as_sheet, is_frame

Function = Callable[..., Any]


def parameters_of(function: Function) -> set[str]:
    """The placeholders that it takes. Any other parameter needs a default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # some that are written in C
        parameters = {}.values()
    bound = function.keywords if isinstance(function, partial) else {}
    named = (p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    used = set()
    for own in named:
        if own.name in KNOWN and own.name not in bound and own.kind != own.POSITIONAL_ONLY:
            used.add(own.name)
        elif own.default is own.empty:
            raise InputError(
                f"The function's parameter `{own.name}` cannot be filled by name. Give it a "
                f"default, or call it one of: {', '.join(KNOWN)}."
            )
    if not used - {"out"}:
        raise InputError(
            "The function takes no scan. Call its parameter `image`, and for a pair the other "
            "`baseline`."
        )
    check_together(used)
    return used


def _inner(function: Function) -> Any:
    while isinstance(function, partial):
        function = function.func
    return function if hasattr(function, "__qualname__") else type(function).__call__


def name_of(function: Function) -> str:
    inner = _inner(function)
    return f"{inner.__module__}.{inner.__qualname__}"


def state_of(function: Function) -> list[Any]:
    """What changes with its code, the values that it holds, and its file."""
    from dask.base import tokenize

    if not (code := getattr(inspect.unwrap(_inner(function)), "__code__", None)):
        return [tokenize(function)]
    # A module may have been edited since it was imported, so its file does not tell all.
    constants = [own for own in code.co_consts if isinstance(own, str | Real)]
    return [tokenize(function, code.co_code, constants), states_of([code.co_filename], Path.cwd())]


def call_text(function: Function, places: Mapping[str, Any]) -> str:
    """The call as it would be typed."""

    def typed(value: Any) -> str:
        if isinstance(value, list):
            return f"[{', '.join(map(typed, value))}]"
        return f"Path({str(value)!r})" if isinstance(value, Path) else repr(value)

    name = getattr(function, "__name__", "")
    used = parameters_of(function)
    arguments = ", ".join(f"{key}={typed(own)}" for key, own in places.items() if key in used)
    return f"{name if name.isidentifier() else 'tool'}({arguments})"


def call(function: Function, places: Mapping[str, Any], logs: Path) -> str | None:
    """What went wrong, if anything. The answer is left as a command would leave it."""
    (logs / "stdout.txt").touch()
    try:
        answer = function(**{name: places[name] for name in parameters_of(function)})
    except (Exception, SystemExit) as error:
        own = error.__traceback__ and error.__traceback__.tb_next
        lines = traceback.format_exception(type(error), error, own)
        (logs / "stderr.txt").write_text("".join(lines), "utf-8", "replace")
        return f"It raised {type(error).__name__}"
    try:
        _write(answer, places, logs)
    except InputError as error:
        return str(error).removesuffix(".")
    return None


def _write(answer: Any, places: Mapping[str, Any], logs: Path) -> None:
    out = places["out"]
    if isinstance(answer, Field):
        save_field(answer, out / "forward.nii.gz")
    elif isinstance(answer, Labels | Image):
        save_volume(answer, out / f"{'labels' if isinstance(answer, Labels) else 'image'}.nii.gz")
    elif is_frame(answer) or isinstance(answer, Mapping) or _is_records(answer):
        with (out / "measured.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(cells for _, cells in as_sheet(_frame(answer, places)).lines)
    elif (numbers := _numbers(answer)) is not None:
        (logs / "stdout.txt").write_text("".join(f"{n!r}\n" for n in numbers), "utf-8")
    elif answer is not None and not (isinstance(answer, Path | str) and any(out.iterdir())):
        raise InputError(
            f"It returned a {type(answer).__name__}. Return a number, a dict by region, a "
            "DataFrame, a Field or Labels, or write files into `out`."
        )


def _numbers(answer: Any) -> list[float] | None:
    is_many = isinstance(answer, list | tuple | np.ndarray)
    items = np.ravel(answer).tolist() if isinstance(answer, np.ndarray) else answer
    items = items if is_many else [answer]
    if all(isinstance(own, Real) and not isinstance(own, bool) for own in items):
        return [float(own) for own in items]
    return None


def _is_records(answer: Any) -> bool:
    return isinstance(answer, list) and bool(answer) and isinstance(answer[0], Mapping)


def _frame(answer: Any, places: Mapping[str, Any]) -> Any:
    """A dict has a value for each region, or for a subject a list with one for each scan."""
    import pandas as pd

    if isinstance(answer, pd.Series) and "scan" in places:  # so it is by region
        answer = answer.to_dict()
    if is_frame(answer):
        return answer
    try:
        if not isinstance(answer, Mapping):
            return pd.DataFrame(answer)
        frame = pd.DataFrame({name: np.atleast_1d(own) for name, own in answer.items()})
    except (ValueError, TypeError) as error:
        raise InputError(f"What it returned makes no table ({error}).") from error
    if {"scan", "value", "region"}.isdisjoint(answer):
        scans = places.get("scans", [places["scan"]] if "scan" in places else [])
        if len(frame) not in (len(scans), len(scans) - 1):
            raise InputError("Its dict needs one value for each scan, or the key 'scan'.")
        frame.insert(0, "scan", scans[len(scans) - len(frame) :])
    return frame
