"""The values of a study file: fractions, distributions and paths."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationInfo,
    model_validator,
)

from knownbrain.core.errors import InputError
from knownbrain.core.spelling import key_of
from knownbrain.core.text import parse_fraction
from knownbrain.runtime.notices import notify

_WIDE = 0.1


class TomlTable(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _with_dashes(cls, given: Any) -> Any:
        """A key may be spelled as its flag is."""
        if not isinstance(given, dict):
            return given
        if len(keys := [key_of(key) for key in given]) > len(set(keys)):
            raise InputError("A key is given twice, with - and with _. Give it once.")
        return dict(zip(keys, given.values(), strict=True))


def _fraction(value: Any) -> float:
    return parse_fraction(str(value))


def beside_the_study(path: str | Path, info: ValidationInfo) -> Path:
    if not str(path).strip():
        raise InputError("It is empty. Give a path, or leave the key out.")
    context = info.context or {}
    path = Path(context.get("folder", ".")) / Path(path).expanduser()
    if context.get("check_files", True) and not path.exists():
        raise InputError(f"There is no {path}. Paths count from the study file's folder.")
    return path


Fraction = Annotated[float, BeforeValidator(_fraction)]
File = Annotated[Path, AfterValidator(beside_the_study)]


class Numbers(TomlTable):
    """One value, a normal or an even distribution, or values that subjects take in turn."""

    mean: float | None = None
    sd: float | None = None
    low: float | None = None
    high: float | None = None
    values: list[float] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_plain(cls, given: Any) -> Any:
        if isinstance(given, dict | Numbers):
            return given
        return {"values": given if isinstance(given, list) else [given]}

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        stated = {name for name in Numbers.model_fields if getattr(self, name) is not None}
        normal = stated - {"low", "high"} == {"mean", "sd"} and (self.sd or 0) >= 0
        if not (normal or stated == {"low", "high"} or (stated == {"values"} and self.values)):
            raise InputError(
                "Give a value, a list, {mean, sd} with sd of 0 or more, or {low, high}."
            )
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError("Its low is above its high. Swap them.")
        return self

    def sample(self, rng: np.random.Generator, turn: int) -> float:
        """A normal value is held within `low` and `high`, if there are any."""
        if self.values:
            return self.values[turn % len(self.values)]
        low, high = (
            -np.inf if self.low is None else self.low,
            np.inf if self.high is None else self.high,
        )
        if self.mean is None:
            return float(rng.uniform(low, high))
        return float(np.clip(rng.normal(self.mean, self.sd or 0), low, high))


class Fractions(Numbers):
    mean: Fraction | None = None
    sd: Fraction | None = None
    low: Fraction | None = None
    high: Fraction | None = None
    values: list[Fraction] | None = None

    @model_validator(mode="before")
    @classmethod
    def _in_one_unit(cls, given: Any) -> Any:
        if isinstance(given, dict) and "%" in str(given.get("mean")):
            sd = given.get("sd", 0)
            if "%" not in str(sd) and (read := _fraction(sd)) >= _WIDE:
                notify(
                    f"Beside a mean of {given['mean']}, the bare sd {sd} is read as "
                    f'{100 * read:g} %. If you mean {read:g} %, write "{read:g}%".',
                    routine=False,
                )
        return given

    @model_validator(mode="after")
    def _under_the_whole(self) -> Self:
        if max(abs(v or 0) for v in (self.mean, self.low, self.high, *(self.values or ()))) >= 1:
            raise InputError("A change must be under 100%.")
        return self


class Rates(Fractions):
    onset: Numbers | None = None  # the time at which the change starts
