"""TSPLIB instances and tours."""

import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from jaxcem.io.distances import LAYOUTS, METRICS, distances, entry_count, to_matrix
from jaxcem.io.text import Path, Text, first_words, whole_if_possible

MOST_CITIES = 5000
_MOST_TOUR_LENGTH = 10_000_000
_ENTRY = re.compile(r"([A-Za-z_]+)\s*(:?)\s*(.*)")


class Cities(NamedTuple):
    """The n × n costs, with a zero diagonal, and coordinates if the file has any."""

    costs: np.ndarray
    coordinates: np.ndarray | None


def _read(
    text: Text,
    choices: dict[str, Collection[str]],
    most: int,
    sections: dict[str, Callable[[dict[str, Any]], Any]],
) -> dict[str, Any]:
    """The keywords and sections of a file, by name."""
    found: dict[str, Any] = {}
    while text.peek() is not None:
        line = text.line("")
        if not (entry := _ENTRY.fullmatch(line)):
            hint = "; is DIMENSION too small?" if found.keys() & sections.keys() else ""
            text.fail(f"expected a keyword, found {line[:30]!r}{hint}")
        keyword, colon, rest = entry[1].upper(), entry[2], entry[3]
        if keyword == "EOF":
            break
        if keyword in found:
            text.fail(f"{keyword} appears twice")
        if keyword in sections:
            text.put_back(rest)
            found[keyword] = sections[keyword](found)
        elif keyword == "DIMENSION":
            found[keyword] = text.whole(rest, keyword, 1, most)
        elif keyword in choices:
            # A remark may follow the value.
            found[keyword] = (first_words(rest, 1) or [""])[0].upper()
            if found[keyword] not in choices[keyword]:
                allowed = ", ".join(choices[keyword])
                text.fail(f"{keyword} must be one of {allowed}, found {rest[:30]!r}")
        elif keyword.endswith("_SECTION"):
            text.fail(f"{keyword} is not supported in this kind of file")
        elif not colon and keyword not in ("NAME", "COMMENT"):
            text.fail(f"expected a keyword, found {line[:30]!r}")
    return found


def _needed(text: Text, found: dict[str, Any], keyword: str) -> Any:
    if keyword not in found:
        text.fail(f"{keyword} is needed by this line, and has not been given")
    return found[keyword]


def read_tsplib(path: Path) -> Cities:
    """Read a TSP or ATSP instance of up to 5,000 cities. Like any file here, it may be gzipped.

    Examples:
        >>> with open("two.tsp", "w") as file:
        ...     print("DIMENSION: 2", "EDGE_WEIGHT_TYPE: EUC_2D", sep="\\n", file=file)
        ...     print("NODE_COORD_SECTION", "1 0 0", "2 3 4", sep="\\n", file=file)
        >>> jaxcem.io.read_tsplib("two.tsp").costs.tolist()
        [[0, 5], [5, 0]]
    """
    text = Text(path)

    def coordinates(found: dict[str, Any]) -> np.ndarray:
        size, kind = _needed(text, found, "DIMENSION"), found.get("EDGE_WEIGHT_TYPE")
        width = METRICS[kind][0] if kind in METRICS else len(first_words(text.peek() or "", 5)) - 1
        points: dict[int, list[float]] = {}
        while len(points) < size:
            wanted = f"city {len(points) + 1} of {size}"
            label, *words = text.words(wanted, 16)
            # Cities are numbered from 1, or all from 0.
            number = text.number(label, wanted)
            city = 0 if number == 0 else text.whole(number, "a city", 1, size)
            if city in points:
                text.fail(f"city {city} appears twice")
            if city in (0, size) and size - city in points:
                text.fail(f"the cities run from 0 to {size}, which is one more than DIMENSION")
            if len(words) != width:
                text.fail(f"city {city} should have {width} coordinates, found {len(words)}")
            points[city] = [text.number(word, "a coordinate") for word in words]
        return np.array([points[city] for city in sorted(points)])

    def weights(found: dict[str, Any]) -> np.ndarray:
        size, layout = (_needed(text, found, name) for name in ("DIMENSION", "EDGE_WEIGHT_FORMAT"))
        if layout not in LAYOUTS:
            text.fail(f"EDGE_WEIGHT_FORMAT {layout} cannot have an EDGE_WEIGHT_SECTION")
        entries = text.numbers(entry_count(layout, size), "the weights")
        return to_matrix(layout, size, entries)

    choices: dict[str, Collection[str]] = {
        "TYPE": ("TSP", "ATSP"),
        "EDGE_WEIGHT_TYPE": ("EXPLICIT", *METRICS),
        "EDGE_WEIGHT_FORMAT": ("FUNCTION", *LAYOUTS),
    }
    sections = dict.fromkeys(("NODE_COORD_SECTION", "DISPLAY_DATA_SECTION"), coordinates)
    found = _read(text, choices, MOST_CITIES, {**sections, "EDGE_WEIGHT_SECTION": weights})
    kind = _needed(text, found, "EDGE_WEIGHT_TYPE")
    if kind == "EXPLICIT":
        costs = _needed(text, found, "EDGE_WEIGHT_SECTION")
    else:
        points = _needed(text, found, "NODE_COORD_SECTION")
        if points.shape[1] != METRICS[kind][0]:
            text.fail(f"{kind} needs {METRICS[kind][0]} coordinates, found {points.shape[1]}")
        costs = distances(kind, points)
    np.fill_diagonal(costs, 0)
    shown = found.get("DISPLAY_DATA_SECTION", found.get("NODE_COORD_SECTION"))
    return Cities(whole_if_possible(costs), shown)


def read_tour(path: Path) -> np.ndarray:
    """Read a TSPLIB tour, as cities numbered from 0. Of several, this is the first.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("one.tour").write_text("TOUR_SECTION 3 1 2 -1")
        >>> jaxcem.io.read_tour("one.tour").tolist()
        [2, 0, 1]
    """
    return read_tours(path)[0]


def read_tours(path: Path) -> np.ndarray:
    """Read all the tours of a TSPLIB file, one in each row.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("two.tour").write_text("TOUR_SECTION 3 1 2 -1 1 3 2 -1 -1")
        >>> jaxcem.io.read_tours("two.tour").tolist()
        [[2, 0, 1], [0, 2, 1]]
    """
    text = Text(path)

    def has_ended() -> bool:
        ends = 0
        while (text.peek() or "EOF").split(maxsplit=1)[0] == "-1":
            ends += bool(text.word(""))
        if (text.peek() or "EOF")[0].isalpha():
            return True
        if not ends:
            found = text.word("")
            text.fail(f"expected -1 after the tour, found {found[:30]!r}; is DIMENSION too small?")
        return False

    def tours(found: dict[str, Any]) -> np.ndarray:
        orders = [text.permutation(found.get("DIMENSION"), "city", _MOST_TOUR_LENGTH)]
        while not has_ended():
            orders.append(text.permutation(len(orders[0]), "city", _MOST_TOUR_LENGTH))
        return np.array(orders)

    found = _read(text, {"TYPE": ("TOUR",)}, _MOST_TOUR_LENGTH, {"TOUR_SECTION": tours})
    orders = _needed(text, found, "TOUR_SECTION")
    if found.get("DIMENSION", size := orders.shape[1]) != size:
        text.fail(f"DIMENSION is {found['DIMENSION']}, but the tour has {size} cities")
    return orders


def write_tour(path: Path, tour: Any, name: str = "tour") -> None:
    """Write cities numbered from 0 as a TSPLIB tour.

    Examples:
        >>> jaxcem.io.write_tour("best.tour", [2, 0, 1])
        >>> jaxcem.io.read_tour("best.tour").tolist()
        [2, 0, 1]
    """
    order = np.asarray(tour)
    if order.ndim != 1 or not order.size or not np.array_equal(np.sort(order), range(order.size)):
        raise ValueError(f"tour must be a permutation of 0 to n - 1, got {order}")
    head = [f"NAME : {' '.join(name.split())}", "TYPE : TOUR", f"DIMENSION : {len(order)}"]
    with open(path, "w", encoding="utf-8") as file:
        print(*head, "TOUR_SECTION", *(order.astype(int) + 1), -1, "EOF", sep="\n", file=file)
