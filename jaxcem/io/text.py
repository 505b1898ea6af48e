"""Text files as people save them: decoding, and numbers that know their line."""

import gzip
import itertools
import os
import re
import zlib
from collections.abc import Callable
from typing import NoReturn

import charset_normalizer
import numpy as np

Path = str | os.PathLike[str]

_MOST_BYTES, _LARGEST = 2**28, 2**53
# Latin-1 gives the right numbers for any other code page.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]
_NOT_PLAIN = re.compile(r"[^\x01-\x7f]")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
# Lines with nothing but numbers go to NumPy's parser, at most so many characters at a time.
_PLAIN, _BLOCK = re.compile(r"[0-9eE+\-. \t\n]*"), 2**20
_LINE, _WORD = re.compile(r"\S[^\n]*"), re.compile(r"\S+")
# Stray byte-order marks, zero-width spaces and DOS's end of file mean nothing; a minus sign does.
_TIDY = {"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-", "\r\n": "\n", "\r": "\n"}
_GZIP = b"\x1f\x8b"


class FormatError(ValueError):
    """A file that cannot be read. The message is one line: the file, the line and the cause.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("graph.txt").write_text("3 1\\n1 4 1")
        >>> try:
        ...     jaxcem.io.read_maxcut("graph.txt")
        ... except jaxcem.io.FormatError as error:
        ...     print(error)
        graph.txt, line 2: a vertex must be a whole number from 1 to 3, found 4
    """


class Text:
    """A cursor over the lines that are not blank."""

    def __init__(self, path: Path, comments: tuple[str, ...] = ()) -> None:
        self._path, self.line_number, self._encoding = os.fspath(path), 1, "ascii"
        # The library ranks its readings by how like prose they are. Ours must be nearest to ASCII.
        data = self._content(path)
        readings = charset_normalizer.from_bytes(data, threshold=np.inf, cp_isolation=_ENCODINGS)
        decoded = min(readings, key=lambda reading: len(_NOT_PLAIN.findall(str(reading), 0, 1000)))
        text, self._encoding = str(decoded).rstrip("\0"), decoded.encoding
        # Beyond ASCII, `translate` takes a hundred times as long.
        for old, new in _TIDY.items():
            text = text.replace(old, new)
        self._text, self._comments = text, comments
        # The cursor and its line; what was put back; and the end of a block that NumPy refused.
        self._position, self._position_line, self._rest, self._refused_until = 0, 1, "", 0
        if self.peek() is None:
            self.fail("the file is empty")

    def _content(self, path: Path) -> bytes:
        """The file's bytes, unpacked if it is a gzip file. The limit holds for those too."""
        with open(path, "rb") as file:
            is_small = os.fstat(file.fileno()).st_size <= _MOST_BYTES
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == _GZIP else file
            try:
                data = source.read(_MOST_BYTES + 1) if is_small else b""
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                self.fail(f"the gzip file is damaged ({error})")
        if not is_small or len(data) > _MOST_BYTES:
            self.fail(f"the file is larger than the limit of {_MOST_BYTES >> 20} MB")
        return data

    def fail(self, cause: str) -> NoReturn:
        guess = "" if self._encoding in ("ascii", "utf_8") else f" (read as {self._encoding})"
        raise FormatError(f"{self._path}, line {self.line_number}: {cause}{guess}")

    def peek(self) -> str | None:
        while not self._rest and (line := _LINE.search(self._text, self._position)):
            if not line[0].startswith(self._comments):
                self._move_to(line.start())
                return line[0].rstrip()
            self._move_to(line.end())
        return self._rest or None

    def line(self, wanted: str) -> str:
        if (line := self.peek()) is None:
            self.fail(f"the file ends before {wanted}")
        if not self._rest:
            self._position, self.line_number = self._position + len(line), self._position_line
        self._rest = ""
        return line

    def put_back(self, rest: str) -> None:
        """Make the rest of the current line the next thing to read."""
        self._rest = rest.strip()

    def word(self, wanted: str) -> str:
        first, *rest = self.line(wanted).split(maxsplit=1)
        self.put_back("".join(rest))
        return first

    def words(self, wanted: str, most: int) -> list[str]:
        """The next line's words, up to one more than `most`. A line may be the whole file."""
        return first_words(self.line(wanted), most + 1)

    def numbers_left(self, most: int) -> int:
        """In the lines after the current one, counted no further than `most`."""
        words = (word[0] for word in _WORD.finditer(self._text, self._position))
        return sum(1 for _ in itertools.takewhile(_NUMBER.fullmatch, itertools.islice(words, most)))

    def block(
        self, parse: Callable[[str], np.ndarray | None], cuts: str = "\n"
    ) -> np.ndarray | None:
        """Many lines of numbers, up to a character in `cuts`, which `parse` turns into an array.

        None if `parse` refuses them or raises. Reading line by line then finds the cause.
        """
        start = self._position
        if self._rest or start < self._refused_until:
            return None
        plain = _PLAIN.match(self._text, start, start + _BLOCK)
        stop = plain.end() if plain else start
        end = max(self._text.rfind(cut, start, stop) for cut in cuts)
        self._refused_until, lines = stop, self._text[start : max(end, start)].rstrip()
        try:
            found = parse(lines) if lines else None
        except ValueError:
            return None
        if found is None or not (abs(found) <= _LARGEST).all():
            return None
        self._move_to(start + len(lines))
        self._refused_until, self.line_number = 0, self._position_line
        return found

    def _move_to(self, position: int) -> None:
        self._position_line += self._text.count("\n", self._position, position)
        self._position = position

    def number(self, word: str, wanted: str) -> float:
        if not _NUMBER.fullmatch(word):
            self.fail(f"expected {wanted}, found {word[:30]!r}")
        if abs(float(word)) > _LARGEST:
            self.fail(f"{word[:30]} is larger than the limit of 2**53")
        return float(word)

    def whole(self, word: str | float, name: str, least: int, most: int) -> int:
        value = self.number(word, name) if isinstance(word, str) else word
        if value % 1 or not least <= value <= most:
            self.fail(f"{name} must be a whole number from {least} to {most}, found {value:.15g}")
        return int(value)

    def numbers(self, count: int, name: str) -> np.ndarray:
        """So many numbers, over any number of lines, ending with a line."""
        values, found = np.empty(count), 0

        def short_of_the_end(lines: str) -> np.ndarray | None:
            # Integers parse several times faster.
            kind = float if any(mark in lines for mark in ".eE") else np.int64
            row = np.loadtxt([lines.replace("\n", " ")], kind, ndmin=1).astype(float)
            return row if found + len(row) < count else None

        while found < count:
            if (row := self.block(short_of_the_end, cuts="\n \t")) is None:
                wanted = f"number {found + 1} of the {count} in {name}"
                words = self.words(wanted, count - found)
                row = np.array([self.number(word, wanted) for word in words])
            if found + len(row) > count:
                self.fail(f"{name} should hold {count} numbers, but holds more")
            values[found : found + len(row)] = row
            found += len(row)
        return values

    def permutation(self, size: int | None, name: str, most: int) -> np.ndarray:
        """Each of 1 to size once, or of 0 to size - 1; returned from 0. Commas may separate them.

        With no size, the list runs to a -1 or to EOF.
        """
        lines: dict[int, int] = {}
        while len(lines) != size:
            wanted = f"{name} {len(lines) + 1} of {size}" if size else "the -1 that ends the list"
            # The last of these holds all the rest of the line.
            words = self.line(wanted).replace(",", " ").split(maxsplit=(size or most) + 1)
            for index, word in enumerate(words):
                is_end = word.upper() in ("-1", "EOF")
                if is_end and len(lines) < (size or 1):
                    self.fail(f"the list ends after {len(lines)}" + (f" of {size}" if size else ""))
                if is_end or len(lines) == size:
                    self.put_back(" ".join(words[index:]))
                    return self._from_zero(lines, name)
                item = 0 if word == "0" else self.whole(word, f"a {name}", 1, size or most)
                if item in lines:
                    self.fail(f"{name} {item} appears twice")
                lines[item] = self.line_number
        return self._from_zero(lines, name)

    def _from_zero(self, lines: dict[int, int], name: str) -> np.ndarray:
        first, last = int(0 not in lines), max(lines)
        if last - first >= len(lines):
            missing = next(item for item in itertools.count(first) if item not in lines)
            self.line_number = lines[last if first else 0]
            self.fail(f"the list runs from {first} to {last}, but lacks {name} {missing}")
        return np.array(list(lines)) - first

    def expect_end(self, after: str) -> None:
        if self.peek() is not None and (line := self.line("")).upper() != "EOF":
            self.fail(f"expected the end of the file after {after}, found {line[:30]!r}")


def first_words(line: str, most: int) -> list[str]:
    return line.split(maxsplit=most)[:most]


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    whole = values.astype(np.int64, copy=False)
    return whole if np.array_equal(whole, values) else values
