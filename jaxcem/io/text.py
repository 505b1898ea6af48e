"""Text files as people save them: decoding, and numbers that know their line."""

import codecs
import os
import re
from typing import NoReturn

import numpy as np

Path = str | os.PathLike[str]

_MOST_BYTES = 2**28
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Stray byte-order marks, zero-width spaces and DOS's end of file mean nothing; a minus sign does.
_TIDY = str.maketrans({"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-"})


class FormatError(ValueError):
    """A file that cannot be read. The message is one line: the file, the line and the cause."""


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    head = data[:200]
    if head.count(0) > len(head) // 3:
        little = head[1::2].count(0) >= head[::2].count(0)
        return data.decode("utf-16-le" if little else "utf-16-be", errors="replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Only names and comments go beyond ASCII, so any code page gives the same numbers.
        return data.decode("cp1252", errors="replace")


class Text:
    """A cursor over the lines that are not blank."""

    def __init__(self, path: Path, comments: tuple[str, ...] = ()) -> None:
        self._path, self.line_number = os.fspath(path), 1
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > _MOST_BYTES
            if too_large or len(data := file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
                self.fail(f"the file is larger than the limit of {_MOST_BYTES >> 20} MB")
        lines = map(str.strip, re.split(r"\r\n|\r|\n", _decode(data).translate(_TIDY).rstrip("\0")))
        kept = [
            (n, line) for n, line in enumerate(lines, 1) if line and not line.startswith(comments)
        ]
        self._unread = kept[::-1]
        if not kept:
            self.fail("the file is empty")

    def fail(self, cause: str) -> NoReturn:
        raise FormatError(f"{self._path}, line {self.line_number}: {cause}")

    def peek(self) -> str | None:
        return self._unread[-1][1] if self._unread else None

    def line(self, wanted: str) -> str:
        if not self._unread:
            self.fail(f"the file ends before {wanted}")
        self.line_number, line = self._unread.pop()
        return line

    def put_back(self, rest: str) -> None:
        """Make the rest of the current line the next thing to read."""
        if rest.strip():
            self._unread.append((self.line_number, rest.strip()))

    def number(self, word: str, wanted: str) -> float:
        if not _NUMBER.fullmatch(word):
            self.fail(f"expected {wanted}, found {word[:30]!r}")
        if abs(float(word)) > 2**53:
            self.fail(f"{word[:30]} is larger than the limit of 2**53")
        return float(word)

    def whole(self, word: str | float, name: str, least: int, most: int) -> int:
        value = self.number(word, name) if isinstance(word, str) else word
        if value % 1 or not least <= value <= most:
            self.fail(f"{name} must be a whole number from {least} to {most}, found {value:.15g}")
        return int(value)

    def numbers(self, count: int, name: str) -> np.ndarray:
        """So many numbers, over any number of lines, ending with a line."""
        rows, found = [], 0
        while found < count:
            wanted = f"number {found + 1} of the {count} in {name}"
            rows.append(np.array([self.number(word, wanted) for word in self.line(wanted).split()]))
            found += len(rows[-1])
        if found > count:
            self.fail(f"{name} should hold {count} numbers, but holds more")
        return np.concatenate(rows) if rows else np.zeros(0)

    def permutation(self, size: int, name: str, end: str | None = None) -> np.ndarray:
        """Each of 1 to size once, returned from 0. Commas may separate them."""
        seen: dict[int, None] = {}
        while len(seen) < size:
            words = self.line(f"{name} {len(seen) + 1} of {size}").replace(",", " ").split()
            wanted = size - len(seen)
            for word in words[:wanted]:
                if word == end:
                    self.fail(f"the list ends after {len(seen)} of {size}")
                if (item := self.whole(word, f"a {name}", 1, size)) in seen:
                    self.fail(f"{name} {item} appears twice")
                seen[item] = None
            self.put_back(" ".join(words[wanted:]))
        return np.array(list(seen)) - 1

    def expect_end(self, after: str) -> None:
        if self.peek() is not None and (line := self.line("")).upper() != "EOF":
            self.fail(f"expected the end of the file after {after}, found {line[:30]!r}")


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64) if (values % 1 == 0).all() else values
