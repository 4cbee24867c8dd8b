"""Which of a MATLAB file's variables are the record. Where that is in doubt, the user chooses."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from semis_jax.applications.structural.records.channels import is_time
from semis_jax.applications.structural.records.matlab_file import (
    Elements,
    Unread,
    Value,
    read_variables,
)
from semis_jax.applications.structural.records.table import Table, table_of

# A shorter vector in a cell or a struct array is a setting, such as a sensor's position.
_LEAST_SAMPLES = 100
# Padding to a power of two leaves a record's Fourier transform under twice as long.
_MOST_PADDING = 2
_MOST_LISTED = 12
# The fields that name a struct's channel, the likeliest first.
_NAME_FIELDS = ("(ch|chan|channel|signal|sensor)?_?name", ".*label|title", "ch|channel|sensor|id")
_HOW = "with --variable or variable="


class _Leaf(NamedTuple):
    """A value with no parts."""

    steps: tuple[str, ...]  # the way to it, such as "ch", "(2)", ".data"
    value: np.ndarray | Unread
    label: str = ""  # the name that its struct or cell gives it
    fixed: int = 0  # how many of the steps the user has chosen

    @property
    def name(self) -> str:
        return "".join(self.steps)

    @property
    def family(self) -> str:
        """The name that it shares with the other elements' values, such as "ch.data"."""
        free = [step for step in self.steps[self.fixed :] if step[0] not in "({"]
        return "".join([*self.steps[: self.fixed], *free])

    @property
    def is_element(self) -> bool:
        return self.family != self.name

    @property
    def length(self) -> int:
        value = self.value
        return value.length if isinstance(value, Unread) else max(value.shape, default=1)

    @property
    def axes(self) -> int:
        """1 for a real vector, 2 for a real matrix, and 0 for what has no samples to read."""
        return 0 if isinstance(self.value, Unread) or self.length < 2 else self.value.ndim

    @property
    def kind(self) -> str:
        if isinstance(self.value, Unread):
            return self.value.kind
        return f"{'×'.join(map(str, self.value.shape))} numbers" if self.axes else "one number"


def read_matlab(path: Path, variable: str | None) -> Table:
    """The longest matrix, or all the longest vectors as channels, with their times."""
    variables = read_variables(path)
    everything = [leaf for name, value in variables.items() for leaf in _leaves(value, (name,))]
    leaves = everything if variable is None else _named(everything, variable)
    length = max((leaf.length for leaf in leaves if leaf.axes), default=0)
    times = _times(leaves, length)
    clocks = {leaf.name for leaf in times}
    others = [leaf for leaf in leaves if leaf.name not in clocks]
    record = [leaf for leaf in others if leaf.axes and leaf.length == length]
    if not record:
        only_times = f"The longest, {_list(times)}, only rise, as times do. " if times else ""
        raise ValueError(
            f"There is no array of real numbers to read among {_list(leaves)}. {only_times}"
            f"Choose {_HOW}, or in MATLAB save the samples as a real, full matrix."
        )
    if variable is None or "," not in variable:
        _require_one_record(record)
    families = {leaf.family for leaf in record if leaf.axes == 1}
    channels: list[_Leaf] = []
    passed_over: list[_Leaf] = []
    for leaf in others:
        is_whole = leaf.axes and leaf.length == length
        # A struct array has a channel in each element, but a cell may hold anything.
        is_sibling = leaf.family in families and (
            leaf.steps[-1][0] != "{" or leaf.length >= _LEAST_SAMPLES
        )
        (channels if is_whole or is_sibling else passed_over).append(leaf)
    if rivals := _rivals(passed_over, record):
        raise ValueError(
            f"The record may be in {_list(rivals)}, rather than in {_list(record)}. Choose {_HOW}, "
            "with commas between several names. Objects, complex numbers and cells of single "
            "numbers aren't read: in MATLAB, save their samples as a real matrix."
        )
    return _table(times or _nearest(_times(everything, length), record[0]), channels, length)


def _leaves(value: Value, steps: tuple[str, ...], label: str = "") -> Iterator[_Leaf]:
    if isinstance(value, dict):
        label = _struct_label(value) or label
        for field, part in value.items():
            yield from _leaves(part, (*steps, f".{field}"), label)
    elif isinstance(value, Elements):
        for index, (part, own) in enumerate(zip(value.values, _cell_labels(value), strict=True), 1):
            step = f"{{{index}}}" if value.is_cell else f"({index})"
            yield from _leaves(part, (*steps, step), own)
    elif isinstance(value, str):
        yield _Leaf(steps, Unread("char"))
    else:
        yield _Leaf(steps, value if isinstance(value, Unread) else np.squeeze(value), label)


def _struct_label(struct: dict[str, Value]) -> str:
    texts = {field: value.strip() for field, value in struct.items() if isinstance(value, str)}
    for pattern in _NAME_FIELDS:
        for field, text in texts.items():
            if text and re.fullmatch(pattern, field, re.I):
                return text
    return ""


def _cell_labels(cell: Elements) -> list[str]:
    """A cell may have its names in its first column or its first row."""
    places = np.arange(len(cell.values)).reshape(-1, cell.rows)
    for heads in (np.broadcast_to(head, places.shape) for head in (places[:1], places[:, :1])):
        names = [cell.values[head] for head in heads.ravel()]
        if all(isinstance(name, str) for name in names):
            return [str(name).strip() for name in names]
    return [""] * len(cell.values)


def _named(leaves: list[_Leaf], variable: str) -> list[_Leaf]:
    """The values in "acc", "test.acc", "ch(2)", "ch.data" or "north,east"."""
    chosen: dict[str, _Leaf] = {}
    longest = []
    for name in variable.split(","):
        wanted = re.findall(r"\(\d+\)|\{\d+\}|\.?[^.({]+|.", name.strip())
        found = [part for leaf in leaves if (part := _within(leaf, wanted))]
        if not found:
            raise ValueError(
                f"There is no array of real numbers named {name!r}. It has: {_list(leaves)}."
            )
        if not any(leaf.axes for leaf in found):
            raise ValueError(
                f"There is no array of real numbers in {_list(found)}. Choose another variable, "
                "or in MATLAB save its samples as a real, full matrix."
            )
        chosen |= {leaf.name: leaf for leaf in found}
        longest.append(max((leaf for leaf in found if leaf.axes), key=lambda leaf: leaf.length))
    if len({leaf.length for leaf in longest}) > 1:
        raise ValueError(f"The chosen variables differ in length: {_list(longest)}.")
    return list(chosen.values())


def _within(leaf: _Leaf, wanted: list[str]) -> _Leaf | None:
    """The leaf, if `wanted` leads to it. An index that is left out stands for every element."""
    rest = list(wanted)
    for step in leaf.steps:
        if rest and step == rest[0]:
            rest.pop(0)
        elif rest and step[0] not in "({":
            return None
    if rest or not wanted:
        return None
    return leaf._replace(fixed=_shared(leaf.steps, wanted))


def _shared(steps: Iterable[str], others: Iterable[str]) -> int:
    return len(list(takewhile(lambda pair: pair[0] == pair[1], zip(steps, others, strict=False))))


def _times(leaves: list[_Leaf], length: int) -> list[_Leaf]:
    vectors = [leaf for leaf in leaves if leaf.axes == 1 and leaf.length == length]
    return [leaf for leaf in vectors if is_time(np.asarray(leaf.value), leaf.name)]


def _nearest(times: list[_Leaf], channel: _Leaf) -> list[_Leaf]:
    """Each of several tests in a file may have a clock of its own."""
    closest = max((_shared(leaf.steps, channel.steps) for leaf in times), default=0)
    return [leaf for leaf in times if _shared(leaf.steps, channel.steps) == closest]


def _require_one_record(record: list[_Leaf]) -> None:
    """Vectors go together if all are loose, or all are one field of a struct array or a cell."""
    if len(record) > 1 and any(leaf.axes > 1 for leaf in record):
        choices = [leaf.name for leaf in record]
    elif any(leaf.is_element for leaf in record):
        choices = list(dict.fromkeys(leaf.family for leaf in record))
    else:
        return
    if len(choices) > 1:
        raise ValueError(f"Choose the record among {choices[:_MOST_LISTED]}, {_HOW}.")


def _rivals(passed_over: list[_Leaf], record: list[_Leaf]) -> list[_Leaf]:
    """What may be the record, though it isn't among the longest real arrays."""
    length, least = record[0].length, min(record[0].length, _LEAST_SAMPLES)
    numbers = Counter(leaf.family for leaf in passed_over if leaf.length == 1)

    def is_rival(leaf: _Leaf) -> bool:
        if isinstance(leaf.value, Unread) and leaf.value.is_object:
            # Its size is only bounded. A matrix beyond that bound needs no second thought.
            return record[0].axes == 1 or leaf.length >= length
        if leaf.length == 1:  # an element for each sample
            return numbers[leaf.family] >= least
        if isinstance(leaf.value, Unread):
            return leaf.length >= _MOST_PADDING * length
        return leaf.is_element and leaf.length >= least and not _times([leaf], leaf.length)

    return list(filter(is_rival, passed_over))


def _table(times: list[_Leaf], channels: list[_Leaf], length: int) -> Table:
    """A channel that can't be read keeps its place, so that it can be left out by name."""
    labels = Counter(leaf.label for leaf in channels)
    arrays = [(leaf.name, np.asarray(leaf.value)) for leaf in times]
    faults = {}
    for leaf in channels:
        name = leaf.label if leaf.is_element and labels[leaf.label] == 1 else ""
        name = name or leaf.name
        if leaf.axes and leaf.length == length:
            arrays.append((name, np.asarray(leaf.value)))
            continue
        arrays.append((name, np.full(length, np.nan)))
        faults[name] = (
            f"{leaf.name} ({leaf.kind}) isn't a vector of {length} real numbers, as others in "
            f"{leaf.family} are. Leave out channel {name!r}, or choose {_HOW}."
        )
    return table_of(arrays)._replace(faults=faults)


def _list(leaves: list[_Leaf]) -> str:
    """Names with sizes or classes, with a struct array's or a cell's values as one entry."""
    families: dict[str, list[_Leaf]] = {}
    for leaf in leaves:
        families.setdefault(leaf.family, []).append(leaf)
    entries = [
        f"{first.name} ({first.kind})"
        if not rest
        else f"{family} ({1 + len(rest)} elements, the first {first.kind})"
        for family, (first, *rest) in families.items()
    ]
    more = [f"and {len(entries) - _MOST_LISTED} more"] * (len(entries) > _MOST_LISTED)
    return ", ".join(entries[:_MOST_LISTED] + more) or "no variables"
