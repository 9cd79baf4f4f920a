"""The tables of a study file, made from declared options."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import AliasChoices, BaseModel, BeforeValidator, Field, ValidationInfo, create_model

from knownbrain.anatomy.contrasts import NAMED_SCAN, require_distinct
from knownbrain.core.arguments import as_list
from knownbrain.core.errors import InputError
from knownbrain.core.options import FRACTION, Option, is_path
from knownbrain.results.studies import bids_suffix
from knownbrain.study.values import Fractions, Numbers, TomlTable, beside_the_study


def section(
    options: Iterable[Option],
    *,
    by_name: bool = False,
    own: Mapping[str, Any] | None = None,
    first: Sequence[str] = (),
    defaults: Mapping[str, Any] | None = None,
    varying: Iterable[Option] = (),
) -> Any:
    """The base of a table that has a key for each option.

    Args:
        options: Each is under its flag without the dashes, or with `by_name` also under its name.
        own: Further keys, or other types for some, as pydantic's pairs of type and default.
        first: The order of the keys that a study's checksum has always had.
        defaults: Values that the checksum has always left out, whether they are stated or not.
        varying: Those of the options whose number may differ between subjects.
    """
    fields, varying = {}, list(varying)
    for option in options:
        key = option.name if by_name and option.name else option.key
        kind = Annotated[Any, BeforeValidator(partial(_read, option, option in varying))]
        default = (defaults or {}).get(key)
        fields[key] = kind, Field(default, validation_alias=AliasChoices(key, option.key))
    fields |= own or {}
    ordered: Any = {key: fields[key] for key in (*first, *fields)}
    return create_model("Declared", __base__=TomlTable, **ordered)


def stated(table: BaseModel | None, options: Iterable[Option]) -> Iterator[tuple[Option, Any]]:
    """The options that a table has under their keys, each with one value, as `Given` takes them."""
    for option in options:
        if table and option.key in table.model_fields_set:
            value = getattr(table, option.key)
            yield from ((option, one) for one in (value if option.repeated else [value]))


def _read(option: Option, varies: bool, given: Any, info: ValidationInfo) -> Any:
    if varies and option.kind.is_real and isinstance(given, dict | list):
        return (Fractions if option.unit == "%" else Numbers).model_validate(given)
    if option.kind is NAMED_SCAN:
        return _contrasts(option, given, info)
    if not option.repeated:
        return _one(option, given, info)
    many = [f"{key}={value}" for key, value in given.items()] if isinstance(given, dict) else given
    return [_one(option, one, info) for one in as_list(many)]


def _contrasts(option: Option, given: Any, info: ValidationInfo) -> tuple[tuple[str, Path], ...]:
    """From a table or from texts such as FLAIR=FILE, each under its BIDS suffix."""
    pairs = list(map(option.checked, given.items() if isinstance(given, dict) else as_list(given)))
    if not all(is_path(path) for _, path in pairs):
        raise InputError("Give a path in quotes.")
    require_distinct(bids_suffix(name) for name, _ in pairs)
    return tuple((bids_suffix(name), beside_the_study(path, info)) for name, path in pairs)


def _one(option: Option, given: Any, info: ValidationInfo) -> Any:
    if option.kind.is_file and not _is_shipped(option, given):
        if not all(is_path(path) for path in as_list(given)) or (
            option.kind.words == 1 and not is_path(given)
        ):
            raise InputError("Give a path in quotes.")
        paths = [beside_the_study(path, info) for path in as_list(given)]
        return option.checked(paths if option.kind.words > 1 else paths[0])
    value = option.checked(given)
    if option.kind.metavar == FRACTION.metavar and not isinstance(value, str):
        return float(value)
    # What is read into an object stays as it was written, so that the study can be compared.
    return value if isinstance(value, str | float | int | list | tuple) else given


def _is_shipped(option: Option, given: Any) -> bool:
    return isinstance(given, str) and given.casefold() in option.kind.names
