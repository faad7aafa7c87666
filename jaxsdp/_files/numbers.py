"""Numbers as other tools write them, and the error that names a line."""

import math
import re

EXPONENT = str.maketrans("dDqQiI", "eeeejj")
_BARE_EXPONENT = re.compile(r"([-+]?[0-9]*\.[0-9]*)([-+][0-9]{3})")  # Fortran's 1.0-100


class Malformed(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def number(word: str, line: int) -> complex | float:
    value: complex | float | None = None
    if word.isascii() and "_" not in word:
        bare = _BARE_EXPONENT.fullmatch(word)
        for kind, text in (
            (float, word),
            (complex, "e".join(bare.groups()) if bare else word.translate(EXPONENT)),
        ):
            try:
                value = kind(text)
                break
            except ValueError:
                continue
    if value is None:
        raise Malformed(line, f"{word[:30]!r} is not a number")
    if not (math.isfinite(value.real) and math.isfinite(value.imag)):
        raise Malformed(line, f"{word[:30]!r} is not a finite number")
    return value if value.imag else value.real


def whole(word: str, line: int, what: str) -> int:
    value = number(word, line)
    if isinstance(value, complex) or value != int(value):
        raise Malformed(line, f"{what} must be a whole number, not {word[:30]!r}")
    return int(min(max(value, -1e18), 1e18))
