"""What knownbrain tells its user. All of it goes through the logger named `knownbrain`."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("knownbrain")
_collected: ContextVar[list[str] | None] = ContextVar("notices", default=None)
_topic = ContextVar("topic", default="")
_alike: ContextVar[dict[str, list[str]] | None] = ContextVar("alike", default=None)
_MOST_ALIKE = 3
_hushed = ContextVar("hushed", default=False)


class WarningText(str):
    """A collected notice that is not routine."""


def notify(text: str, *, routine: bool = True, once: bool = False) -> None:
    """Tell of a choice made for the user. One that is not routine may point to a mistake.

    With `once`, a result does not tell it twice.
    """
    if _hushed.get():
        return
    if (topic := _topic.get()) not in text:
        text = f"{topic}: {text}"
    if (alike := _alike.get()) is not None:
        (earlier := alike.setdefault(re.sub(r"\d+", "", text), [])).append(text)
        if len(earlier) > _MOST_ALIKE:
            return
    if (notices := _collected.get()) is not None:
        if once and text in notices:
            return
        notices.append(text if routine else WarningText(text))
    log.warning("%s", text, extra={"routine": routine})


def recall(notices: Iterable[str]) -> None:
    """Keep notices that were told earlier, for a result that rests on the same work."""
    if (kept := _collected.get()) is not None:
        kept += [text for text in notices if text not in kept]


def progress(stage: str, done: float) -> None:
    """Tell of the next stage, and of the fraction of the work that lies behind."""
    log.info("%s", stage, extra={"done": done})


@contextmanager
def collect_notices() -> Iterator[list[str]]:
    """Keep the notices of a block, so that a result can carry them."""
    notices: list[str] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)
        if (outer := _collected.get()) is not None:
            outer += notices


@contextmanager
def without_repeats() -> Iterator[None]:
    """Of notices that differ only in their numbers, as many scans' do, tell the first few."""
    alike: dict[str, list[str]] = {}
    token = _alike.set(alike)
    try:
        yield
    finally:
        _alike.reset(token)
    for texts in alike.values():
        if more := len(set(texts) - set(texts[:_MOST_ALIKE])):
            notify(f"{more} more of this kind are not listed. The last: {texts[-1]}")


@contextmanager
def hushed() -> Iterator[None]:
    """Tell nothing of a block, which repeats work that has been told of."""
    token = _hushed.set(True)
    try:
        yield
    finally:
        _hushed.reset(token)


@contextmanager
def about(name: str) -> Iterator[None]:
    """Name an input, one of many, in the notices of a block."""
    token = _topic.set(name)
    try:
        yield
    finally:
        _topic.reset(token)
