"""An option is declared once, as a field of a frozen class, with its unit, range and help.

The command line, study files, the manifest and the reference are made from these declarations.
`--help` imports every module that declares an option, so those import no NumPy at their top.
"""

import dataclasses
import inspect
import math
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import MISSING, dataclass, replace
from enum import Enum
from numbers import Integral, Real
from typing import Any, ClassVar, Self

from knownbrain.core.arguments import as_list
from knownbrain.core.errors import InputError, blame, require_choice
from knownbrain.core.spelling import ARGUMENTS, key_of, spelled
from knownbrain.core.text import parse_fraction, parse_number


class Heading(Enum):
    """The parts of a command's help, from the everyday ones to the rare."""

    MAIN = "Options"
    ANATOMY = "More about the anatomy"
    RATES = "More ways to give atrophy rates"
    PRESET = "More about presets"
    THINNING = "More about cortical thinning"
    LESIONS = "More about lesions"
    VARIABILITY = "Synthetic subjects"
    SCANNER = "Single scanner effects"
    RENDERER = "Rendering"
    DIFFUSION = "Diffusion"
    TRAINING = "Training"
    CLUSTER = "Workers and clusters"
    RUN = "Running"
    MODEL = "The model of atrophy"


@dataclass(frozen=True)
class Kind:
    """A type of value.

    Attributes:
        metavar: What stands for the value in the help.
        read: Takes the value as Python or TOML gives it, or the command line's text of it.
        words: How many words it has on the command line. A switch has none.
        sizes: The numbers in a value that the option's range applies to.
        is_file: Whether its texts are paths.
        is_real: Whether it is one real number, which a study may sample for each subject.
        names: The texts that are no paths even so, since they stand for files that we ship.
    """

    metavar: str
    read: Callable[[Any], Any] = lambda given: given
    words: int = 1
    sizes: Callable[[Any], Iterable[float]] = lambda value: ()
    is_file: bool = False
    names: Collection[str] = ()
    is_real: bool = False


def number(given: Any) -> float:
    if isinstance(given, str):
        return parse_number(given)
    if isinstance(given, bool) or not isinstance(given, Real) or not math.isfinite(given):
        raise InputError(f"{given!r} is not a number.")
    return float(given)


def _integer(given: Any) -> int:
    if isinstance(given, str) and given.strip().lstrip("+-").isdecimal() and len(given) < 99:
        return int(given)
    if isinstance(given, bool) or not isinstance(given, Integral):
        raise InputError(f"{given!r} is not a whole number.")
    return int(given)


def _switch(given: Any) -> bool:
    if isinstance(given, str) or given not in (True, False):
        raise InputError(f"{given!r} is neither true nor false.")
    return bool(given)


NUMBER = Kind("N", number, sizes=as_list, is_real=True)
INTEGER = Kind("N", _integer, sizes=as_list)
#: `"4%"` or `0.04`. It stays as it was written, so that the manifest shows that.
FRACTION = Kind("4%", sizes=lambda value: [parse_fraction(str(value))], is_real=True)
SWITCH = Kind("", _switch, words=0)
TEXT = Kind("TEXT")
#: A path, or in Python what it would be read as.
FILE = Kind("FILE", is_file=True)


def choice(what: str, choices: Collection[str]) -> Kind:
    """One of some names. `what` is what an error calls them."""

    def read(given: Any) -> Any:
        require_choice(what, given, choices)
        return given

    return Kind(f"[{'|'.join(choices)}]", read)


def numbers(metavar: str, count: int | None = None) -> Kind:
    """A list of numbers, or a text with commas between them. With a `count`, it is a tuple."""

    def read(given: Any) -> Any:
        values = [number(v) for v in (given.split(",") if type(given) is str else as_list(given))]
        if count and len(values) != count:
            raise InputError(f"Give {count} numbers, as {metavar}.")
        return tuple(values) if count else values

    return Kind(metavar, read, sizes=as_list)


def files(metavar: str, order: str) -> Kind:
    """As many files as `metavar` has words. `order` says in an error which they are."""
    count = len(metavar.split())

    def read(given: Any) -> Any:
        if not isinstance(given, list | tuple) or len(given) != count:
            raise InputError(f"Give {order}.")
        return tuple(given)

    return Kind(metavar, read, words=count, is_file=True)


@dataclass(frozen=True)
class Option:
    """One option.

    Attributes:
        kind: Its type of value.
        help: One or two sentences that make sense alone.
        flag: On the command line. By default it follows from the field's name.
        unit: Of its numbers.
        low: The least value that is allowed.
        high: The greatest.
        above: What a value must exceed, in the place of `low`.
        metavar: What stands for the value in the help, if not the unit or the kind's own word.
        repeated: Whether the flag may come many times. The value is then a list.
        needs: The flag without which this one would do nothing, or several of which one will do.
        heading: Where the help lists it. By default, under its class's heading.
        otherwise: What happens without it, where the default does not say.
        name: In Python.
        default: The field's.
    """

    kind: Kind
    help: str
    _: dataclasses.KW_ONLY
    flag: str = ""
    unit: str = ""
    low: float | None = None
    high: float | None = None
    above: float | None = None
    metavar: str = ""
    repeated: bool = False
    needs: str = ""
    heading: Heading | None = None
    otherwise: str = ""
    name: str = ""
    default: Any = None

    @property
    def key(self) -> str:
        """Its name in a study file."""
        return key_of(self.flag)

    def repeatable(self) -> "Option":
        """For a field that has one value in each of several objects."""
        return replace(self, repeated=True)

    @property
    def range(self) -> str:
        """In words, with the unit. Empty if there is no limit."""
        scale, unit = (100, "%") if self.unit == "%" else (1, f" {self.unit}".rstrip())
        low, high, above = (
            None if limit is None else f"{scale * limit:,.10g}"
            for limit in (self.low, self.high, self.above)
        )
        if high:
            start = f"{low} to" if low else f"above {above}, up to" if above else "up to"
            return f"{start} {high}{unit}"
        return f"{low}{unit} or more" if low else f"above {above}{unit}" if above else ""

    @property
    def described(self) -> str:
        """The help, with the range and the default."""
        values = [] if self.default is None or self.kind is SWITCH else as_list(self.default)
        default = self.otherwise or ",".join(
            f"{v:g}" if type(v) is float else str(v) for v in values
        )
        facts = "; ".join(filter(None, (self.range, default and f"default: {default}")))
        return f"{self.help}  [{facts}]" if facts else self.help

    def read(self, given: Any) -> Any:
        """`checked`, with the option's name in any error."""
        with blame(spelled(self.flag)):
            return self.checked(given)

    def checked(self, given: Any) -> Any:
        """One value, read and held against the range."""
        value = self.kind.read(given)
        for size in self.kind.sizes(value):
            too_low = self.low is not None and size < self.low
            too_low |= self.above is not None and size <= self.above
            if too_low or (self.high is not None and size > self.high):
                shown = f"{100 * size:g}%" if self.unit == "%" else f"{size:g}"
                limits = self.range.replace("above", "a value above")
                raise InputError(f"{shown} is out of range. Give {limits}.")
        return value


SEED = Option(
    INTEGER,
    "The seed of all that is random.",
    flag="--seed",
    name="seed",
    low=0,
    default=0,
    heading=Heading.RUN,
)


def option(kind: Kind, help: str, *, default: Any = None, **facts: Any) -> Any:
    """A field that is an option. `facts` are those of `Option`; `required=True` has no default."""
    default = MISSING if facts.pop("required", False) else default
    return dataclasses.field(default=default, metadata={"option": Option(kind, help, **facts)})


def part(options: "type[Options]") -> Any:
    """A field that holds another class of options, or None if none of them is given."""
    return dataclasses.field(default=None, metadata={"part": options})


class Given(Mapping[str, Any]):
    """The options that a user gave, by key. Those that may be repeated have a list."""

    def __init__(self, pairs: Iterable[tuple[Option, Any]] = ()) -> None:
        #: Each key with a single value, in the order in which they came.
        self.sequence: list[tuple[str, Any]] = []
        self._values: dict[str, Any] = {}
        options = []
        for own, given in pairs:
            options.append(own)
            self.sequence.append((own.key, value := own.read(given)))
            self._values[own.key] = [*self.get(own.key, ()), value] if own.repeated else value
        for own in options:
            if (flags := own.needs.split()) and not any(key_of(flag) in self for flag in flags):
                raise InputError(
                    f"{spelled(own.flag)} applies only with {' or '.join(map(spelled, flags))}. "
                    "Give that too, or neither."
                )

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def among(self, options: Iterable[Option]) -> list[Option]:
        """Those of these options that were given."""
        return [own for own in options if own.key in self]


class Options:
    """The base of a frozen dataclass whose fields come from `option` and `part`."""

    heading: ClassVar[Heading] = Heading.MAIN
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        described = []
        for name, field in vars(cls).items():
            if isinstance(field, dataclasses.Field) and (own := field.metadata.get("option")):
                own = replace(
                    own,
                    name=name,
                    flag=own.flag or "--" + name.replace("_", "-"),
                    heading=own.heading or cls.heading,
                    default=None if field.default is MISSING else field.default,
                )
                field.metadata = {"option": own}  # type: ignore[assignment]
                ARGUMENTS.setdefault(
                    own.flag, name if name == own.key else f"{cls.__name__}.{name}"
                )
                unit = f" ({own.unit})" if own.unit and not own.range else ""
                described.append(f"\n    {name}{unit}: {own.described}")
        if described and cls.__doc__:  # so that `help` shows them
            text, *examples = re.split(r"(?=\n\nExamples:)", inspect.cleandoc(cls.__doc__))
            cls.__doc__ = "".join([text, "\n\nOptions:", *described, *examples])

    def __post_init__(self) -> None:
        for own in self.own_options():
            value = getattr(self, own.name)
            if (value := own.default if value is None else value) is not None:
                value = tuple(map(own.read, as_list(value))) if own.repeated else own.read(value)
                object.__setattr__(self, own.name, value)
        for name, kind in self._parts().items():
            if not isinstance(getattr(self, name), kind | None):
                raise InputError(f"Give `{name}` as {kind.__name__}(...).")

    @classmethod
    def own_options(cls) -> list[Option]:
        """Those that are its own fields."""
        return [f.metadata["option"] for f in dataclasses.fields(cls) if "option" in f.metadata]

    @classmethod
    def _parts(cls) -> "dict[str, type[Options]]":
        return {f.name: f.metadata["part"] for f in dataclasses.fields(cls) if "part" in f.metadata}

    @classmethod
    def options(cls) -> list[Option]:
        """All that the command line and study files offer for it."""
        return [*cls.own_options(), *(o for kind in cls._parts().values() for o in kind.options())]

    @classmethod
    def from_given(cls, given: Given, **fixed: Any) -> Self:
        """An instance with the options that were given. `fixed` sets further fields."""
        values = {own.name: given[own.key] for own in given.among(cls.own_options())}
        for name, kind in cls._parts().items():
            if given.among(kind.options()):
                values[name] = kind.from_given(given)
        for field in dataclasses.fields(cls):
            if field.default is MISSING and field.name not in values | fixed:
                first, lacking = given.among(cls.options())[0], field.metadata["option"]
                raise InputError(
                    f"{spelled(first.flag)} applies only with {spelled(lacking.flag)}. "
                    "Give that too, or neither."
                )
        return cls(**values | fixed)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], **fixed: Any) -> Self:
        """An instance with those of a function's arguments that are its fields."""
        names = (field.name for field in dataclasses.fields(cls))
        return cls(**{name: keywords[name] for name in names if name in keywords} | fixed)

    def files(self) -> dict[str, Any]:
        """Its inputs by their roles, for the manifest to take their checksums."""
        found: dict[str, Any] = {}
        for own in self.own_options():
            if own.kind.is_file and (value := getattr(self, own.name)) is not None:
                many = own.repeated or own.kind.words > 1
                names = (f"{own.key} {n}" for n in range(1, len(value) + 1)) if many else [own.key]
                found |= zip(names, value if many else [value], strict=True)
        parts = (getattr(self, name) for name in self._parts())
        return found | {role: file for p in parts if p for role, file in p.files().items()}


def only(options: Iterable[Option], *keys: str) -> list[Option]:
    return [own for own in options if own.key in keys]


def without(options: Iterable[Option], *keys: str) -> list[Option]:
    """The other options, none of which then needs these."""
    kept = (own for own in options if own.key not in keys)
    gone = set(keys)
    return [replace(o, needs="") if gone & set(map(key_of, o.needs.split())) else o for o in kept]


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)
