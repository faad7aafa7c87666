"""The syntax of SDPA files: from text to a header and a table of entries."""

from __future__ import annotations

import re
import warnings
from typing import NamedTuple

import numpy as np

from jaxsdp._files.numbers import EXPONENT, Malformed, number, whole
from jaxsdp._problem import memory

_SEPARATORS = str.maketrans(",;(){}[]\t\f\v\xa0\ufeff\u2212", " " * 13 + "-")
_COMMENT = re.compile(r'[*"#%][^\n]*')
_SECTION = re.compile(r"^[ \t]*\*([A-Z][A-Z0-9_]+)[ \t]*$", re.MULTILINE)
_NUMBER_START = re.compile(r"[-+]?(\.?[0-9]|(nan|inf|infinity)$)", re.IGNORECASE)


class Listing(NamedTuple):
    """`places` has the columns matrix, block, row and column, numbered as in the file."""

    objective: np.ndarray
    sizes: list[int]
    places: np.ndarray
    values: np.ndarray
    lines: np.ndarray


class _Header:
    """Reads the header's fields. Each may span lines, and a label may end a line."""

    def __init__(self, lines: list[str]) -> None:
        self.lines, self.line, self.started = lines, 0, False
        self.words: list[str] = []

    def take(self, count: int, what: str) -> list[tuple[str, int]]:
        taken: list[tuple[str, int]] = []
        while len(taken) < count:
            if not self.words:
                self._next_line(what)
            needed = count - len(taken)
            taken += [(word, self.line) for word in self.words[:needed]]
            self.words = self.words[needed:]
        return taken

    def _next_line(self, what: str) -> None:
        if self.line == len(self.lines):
            raise Malformed(self.line, f"the file ends before {what}")
        words = self.lines[self.line].replace("=", " = ").split()
        self.line += 1
        count = next((k for k, w in enumerate(words) if not _NUMBER_START.match(w)), len(words))
        if words and not count and self.started:  # before that, it is a title
            raise Malformed(self.line, f"expected {what}, found {words[0][:30]!r}")
        self.words = words[:count]
        self.started = self.started or count > 0

    def end_line(self, what: str) -> None:
        if self.words:
            raise Malformed(self.line, f"more numbers than {what} (a decimal comma, perhaps)")


def _header(header: _Header) -> tuple[np.ndarray, list[int]]:
    counts = []
    for what, least in (("the number of constraints", 0), ("the number of blocks", 1)):
        word, line = header.take(1, what)[0]
        counts.append(whole(word, line, what))
        if counts[-1] < least:
            raise Malformed(line, f"{what} must be at least {least}, not {word}")
        needs = memory.solver_needs(counts[0], [-sum(counts[1:])])
        if reason := memory.shortage(needs):
            raise Malformed(line, f"the problem is {reason}")
    m, count = counts
    sizes = [
        whole(word, line, "a block size") for word, line in header.take(count, "the block sizes")
    ]
    if 0 in sizes:
        raise Malformed(header.line, "a block has size 0")
    if reason := memory.shortage(memory.least_needs(m, sizes)):
        raise Malformed(header.line, f"the problem is {reason}")
    header.end_line(f"the {count} block sizes")
    objective = np.array([number(*pair) for pair in header.take(m, "the objective")])
    if np.iscomplexobj(objective):
        raise Malformed(header.line, "the objective must be real")
    header.end_line(f"the {m} of the objective")
    return objective, sizes


def _quick_entries(lines: list[str]) -> np.ndarray | None:
    """The table, if every line holds five plain real numbers, the first four whole."""
    try:
        table = np.loadtxt(lines, ndmin=2, comments=None)
    except ValueError:
        return None
    if table.shape[1] != 5 or not np.isfinite(table).all():
        return None
    index = table[:, :4]
    return table if (index == np.round(index)).all() and (np.abs(index) < 1e18).all() else None


def _sparse_entries(lines: list[str], numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    table = _quick_entries(lines) if lines else np.zeros((0, 5))
    if table is None:
        table = _quick_entries("\n".join(lines).translate(EXPONENT).split("\n"))
    if table is not None:
        return table[:, :4].astype(np.int64), table[:, 4]
    index, values = [], []
    for text, line in zip(lines, numbers.tolist(), strict=True):
        words = text.split()
        if len(words) != 5:
            cause = "the entry is cut short" if len(words) < 5 else "a decimal comma, perhaps"
            raise Malformed(
                line,
                f"expected 5 fields (matrix, block, row, column, value), "
                f"found {len(words)}: {cause}",
            )
        index.append(
            [
                int(w)
                if w.isascii() and w.isdigit() and len(w) < 18
                else whole(w, line, "an index")
                for w in words[:4]
            ]
        )
        values.append(number(words[4], line))
    return np.array(index), np.array(values)


def _dense_entries(
    rows: list[list[str]], numbers: np.ndarray, m: int, sizes: list[int]
) -> tuple[np.ndarray, ...]:
    lines = np.repeat(numbers, [len(words) for words in rows])
    words = [word for row in rows for word in row]
    values = np.array(
        [number(word, line) for word, line in zip(words, lines.tolist(), strict=True)]
    )
    places = []
    for block, n in enumerate(sizes, 1):
        i, j = (np.arange(-n),) * 2 if n < 0 else np.divmod(np.arange(n * n), n)
        places.append(np.stack([np.full_like(i, block), i + 1, j + 1], 1))
    place = np.concatenate(places)
    matrix, entry = np.divmod(np.arange(len(values)), len(place))
    index = np.column_stack([matrix, place[entry]])
    # A zero facing a number is kept, so that a matrix that is not symmetric is noticed.
    size = np.array(sizes)[index[:, 1] - 1]
    mirror = np.arange(len(values)) + (index[:, 3] - index[:, 2]) * (size - 1)
    kept = (values != 0) | (values[mirror] != 0)
    return index[kept], values[kept], lines[kept]


def _without_sections(text: str, name: str) -> str:
    """Warn of extensions such as *INTEGER. Their lines all start with a star, like comments."""
    if not any(mark in text for mark in '*"#%'):  # far quicker than the patterns below
        return text
    first_number = re.search(r"^[ \t]*[0-9]", text, re.MULTILINE)
    for section in _SECTION.finditer(text, first_number.start() if first_number else 0):
        what = "integer marks" if section[1] == "INTEGER" else "contents"
        warnings.warn(
            f"{name}: the *{section[1]} section is ignored, with its {what}", stacklevel=4
        )
    return _COMMENT.sub("", text)


def _is_dense(
    body: list[str], numbers: np.ndarray, matrices: int, entries: int, braces: bool, named: bool
) -> bool:
    """A dense file has exactly one number per entry of every matrix, and rarely five to a line."""
    needed = matrices * entries
    uneven = braces or any(len(line.split()) != 5 for line in body[:50])
    if not body or not (uneven or (named and 5 * len(body) == needed)):
        return False
    first, found = body[0].split(), sum(len(line.split()) for line in body)
    looks_sparse = len(first) == 5 and all(word.isdigit() for word in first[:4])
    if found != needed:
        if braces and not looks_sparse:
            message = f"{matrices} dense matrices need {needed} numbers, found {found}"
            raise Malformed(numbers[-1], message)
        return False
    if braces or (uneven and not looks_sparse):
        return True
    try:
        _sparse_entries(body, numbers)
    except Malformed:
        return named and 5 * len(body) == needed
    return False


def parse(text: str, name: str) -> Listing:
    if not text.strip():
        raise Malformed(1, "the file is empty")
    lines = _without_sections(text, name).translate(_SEPARATORS).rstrip().split("\n")
    header = _Header(lines)
    objective, sizes = _header(header)
    filled = [k for k in range(header.line, len(lines)) if lines[k] and not lines[k].isspace()]
    body, numbers = [lines[k] for k in filled], np.array(filled, int) + 1
    m, count = len(objective), sum(-n if n < 0 else n * n for n in sizes)

    braces = bool(body) and "{" in text and "{" in text.split("\n", numbers[0])[numbers[0] - 1]
    if _is_dense(body, numbers, m + 1, count, braces, name.endswith((".dat", ".dat.gz"))):
        rows = [line.split() for line in body]
        return Listing(objective, sizes, *_dense_entries(rows, numbers, m, sizes))
    return Listing(objective, sizes, *_sparse_entries(body, numbers), numbers)
