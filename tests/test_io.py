"""Published files, files as people save them, and damaged ones."""

import csv
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcem import io, problems
from jaxcem.io.distances import LAYOUTS

CITIES = (
    "NAME: café\nTYPE: TSP\nDIMENSION: 3\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n"
    "1 0 0\n2 3.0 4\n3 -5 1.2e1\nEOF\n"
)
SAMPLES = {
    io.read_tsplib: CITIES,
    io.read_tour: "TYPE: TOUR\nDIMENSION: 3\nTOUR_SECTION\n2\n3 1\n-1\nEOF\n",
    io.read_maxcut: "3 2\n1 2 -1\n2 3 4\n",
    io.read_qaplib: "2\n0 1\n2 0\n0 3\n4 0\n",
}
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF and blank lines": lambda text: ("\n" + text).replace("\n", " \r\n\r\n").encode(),
    "tabs and lower case": lambda text: text.replace(" ", "\t").lower().encode(),
    "no EOF": lambda text: text.replace("EOF", "").strip().encode(),
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    def write(content):
        path = tmp_path_factory.getbasetemp() / "instance"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def optima(folder):
    with open(folder / "optima.csv") as table:
        return {row["name"]: int(row["optimum"]) for row in csv.DictReader(table)}


def test_every_published_tour_has_its_published_length(data):
    tours = sorted((data / "tsp").glob("*.opt.tour"))
    assert len(tours) >= 12
    for path in tours:
        name = path.name.split(".")[0]
        tsp = problems.TSP(io.read_tsplib(data / "tsp" / f"{name}.tsp").costs)
        assert tsp.exact_value(io.read_tour(path)) == optima(data / "tsp")[name]


def test_every_published_assignment_has_its_published_cost(data):
    for name, optimum in optima(data / "qap").items():
        instance = io.read_qaplib(data / "qap" / f"{name}.dat")
        solution = io.read_qaplib_solution(data / "qap" / f"{name}.sln", instance)
        assert problems.QAP(*instance).exact_value(solution) == optimum


def test_every_published_instance_reads_and_gives_a_sound_start(data):
    for path in data.glob("*/*.*tsp"):
        start = problems.TSP(io.read_tsplib(path).costs[:40, :40]).start()
        np.testing.assert_allclose(start.probs.sum(axis=1), 1, rtol=1e-5)
    assert io.read_maxcut(data / "maxcut" / "G1.txt").edges.shape == (19_176, 2)


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
@pytest.mark.parametrize("read", SAMPLES)
def test_files_as_people_save_them(file, read, save):
    np.testing.assert_equal(read(file(save(SAMPLES[read]))), read(file(SAMPLES[read])))


@pytest.mark.parametrize(
    ("kind", "point", "distance"),
    [
        ("EUC_2D", "3 4.4", 5),
        ("CEIL_2D", "3 4.1", 6),
        ("MAN_2D", "3 -4.6", 8),
        ("MAX_3D", "3 -7 1", 7),
        ("EUC_3D", "2 3 6", 7),
        ("ATT", "30 40", 16),
        ("GEO", "1.30 0", 167),
    ],
)
def test_distance_functions(file, kind, point, distance):
    origin = " 0" * len(point.split())
    text = f"DIMENSION: 2\nEDGE_WEIGHT_TYPE: {kind}\nNODE_COORD_SECTION\n1{origin}\n2 {point}"
    assert io.read_tsplib(file(text)).costs.tolist() == [[0, distance], [distance, 0]]


@given(st.sampled_from(LAYOUTS), st.integers(1, 6), st.integers(0, 99))
def test_every_layout_reads_back(file, layout, size, seed):
    costs = np.triu(np.random.default_rng(seed).integers(0, 10**12, (size, size)), 1)
    costs += costs.T
    pairs = [(a, b)[:: -1 if "COL" in layout else 1] for a in range(size) for b in range(size)]
    side = {"U": lambda i, j: i < j, "L": lambda i, j: i > j, "F": lambda i, j: True}[layout[0]]
    entries = [costs[i, j] for i, j in pairs if side(i, j) or ("DIAG" in layout and i == j)]
    head = f"DIMENSION: {size}\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_FORMAT: {layout}\n"
    text = head + "EDGE_WEIGHT_SECTION\n" + " ".join(map(str, entries))
    np.testing.assert_array_equal(io.read_tsplib(file(text)).costs, costs)


@given(st.permutations(range(9)))
def test_a_written_tour_reads_back(file, tour):
    io.write_tour(path := file(""), tour, name="two\nlines")
    assert io.read_tour(path).tolist() == tour


@given(
    st.sampled_from(list(SAMPLES)), st.integers(0, 120), st.integers(0, 120), st.binary(max_size=4)
)
def test_damage_gives_a_result_or_one_line(file, read, start, length, junk):
    data = SAMPLES[read].encode()
    path = file(data[: start % len(data)] + junk + data[start % len(data) + length :])
    try:
        assert read(path) is not None
    except io.FormatError as error:
        assert re.fullmatch(re.escape(str(path)) + r", line \d+: .+", str(error))


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (io.read_tsplib, "", "line 1: the file is empty"),
        (io.read_tsplib, CITIES.split("3 -5")[0], "line 7: the file ends before city 3 of 3"),
        (io.read_tsplib, CITIES.replace(": 3", ": 2"), "line 8: .*DIMENSION too small"),
        (io.read_tsplib, CITIES.replace(": 3", ": 4"), "line 9: expected city 4 of 4, found 'EOF'"),
        (io.read_tsplib, CITIES.replace(": 3", ": 9999999999"), "line 3: DIMENSION .* to 5000"),
        (
            io.read_tsplib,
            CITIES.replace("3.0", "3,0"),
            "line 7: expected a coordinate, found '3,0'",
        ),
        (io.read_tsplib, CITIES.replace("3.0", "nan"), "line 7: .*found 'nan'"),
        (io.read_tsplib, CITIES.replace("TSP", "CVRP"), "line 2: TYPE must be one of TSP, ATSP"),
        (io.read_tour, "DIMENSION: 3\nTOUR_SECTION\n1 2 2", "line 3: city 2 appears twice"),
        (io.read_tour, "DIMENSION: 3\nTOUR_SECTION\n1 2\n-1", "line 4: the list ends after 2 of 3"),
        (io.read_maxcut, "3 1\n1 4 1", "line 2: a vertex must be .* 1 to 3, found 4"),
        (io.read_maxcut, "3 1\n1 2 1\n2 3 1", "line 3: expected the end of the file after 1 edges"),
        (io.read_maxcut, "1000000000 1\n1 2 1", "line 1: the number of vertices .* to 100000"),
        (io.read_qaplib, "2\n1 2 3 4\n5 6 7", "line 3: the file ends before number 8 of the 8"),
        (io.read_qaplib, "1\n1 2 3", "line 2: .* should hold 2 numbers, but holds more"),
    ],
)
def test_a_fault_is_named_with_its_line(file, read, text, message):
    with pytest.raises(io.FormatError, match=message):
        read(file(text))
