"""Published files, files as people save them, and damaged ones."""

import csv
import functools
import gzip
import itertools
import re
import tracemalloc

import jax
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
read_dimacs = functools.partial(io.read_maxcut)
SAMPLES = {
    io.read_tsplib: CITIES,
    io.read_tour: "TYPE: TOUR\nDIMENSION: 3\nTOUR_SECTION\n2\n3 1\n-1\nEOF\n",
    io.read_maxcut: "3 2\n1 2 -1\n2 3 4\n",
    read_dimacs: "c a path\np edge 3 2\ne 1 2\nc between\ne 2 3\n",
    io.read_qaplib: "2\n0 1\n2 0\n0 3\n4 0\n",
}
SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Cyrillic code page": lambda text: text.replace("café", "Ѓорода").encode("cp1251"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "code page": lambda text: text.encode("cp1252"),
    "CRLF and blank lines": lambda text: ("\n" + text).replace("\n", " \r\n\r\n").encode(),
    "tabs and lower case": lambda text: text.replace(" ", "\t").lower().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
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


def test_irregular_published_files(data):
    folder = data / "more" / "irregular"
    tsp = problems.TSP(io.read_tsplib(folder / "rd100.tsp").costs)
    assert tsp.exact_value(io.read_tour(folder / "rd100.opt.tour")) == 7910
    instance = io.read_qaplib(folder / "tai40a.dat")
    solution = io.read_qaplib_solution(folder / "tai40a.sln", instance)
    assert problems.QAP(*instance).exact_value(solution) == 3_139_370
    qap = problems.QAP(*io.read_qaplib(folder / "nug5.txt"))
    assert min(map(qap.exact_value, itertools.permutations(range(5)))) == 50


@pytest.mark.parametrize("head", ["", "DIMENSION: 3\n"])
@pytest.mark.parametrize("end", ["", "-1", "-1\n-1\nEOF"])
def test_a_section_of_several_tours(file, head, end):
    path = file(f"{head}TOUR_SECTION\n2 3 1 -1 1\n3 2\n-1\n3 2 1\n{end}")
    assert io.read_tours(path).tolist() == [[1, 2, 0], [0, 2, 1], [2, 1, 0]]
    assert io.read_tour(path).tolist() == [1, 2, 0]


@pytest.mark.parametrize(
    "lines",
    [
        "p edge 4 2\ne 1 2\ne 4 2",
        "p col 4 4\ne 1 2\ne 2 1\ne 4 2\ne 2 4\n",
        "p edge 4 2\ne 1 2\ne 2 1\ne 4 2\ne 2 4\n",
        "p edge 4 2\ne 1 2 1\ne 4 2\n",
    ],
)
def test_a_dimacs_edge_counts_once(file, lines):
    np.testing.assert_equal(tuple(io.read_maxcut(file(lines))), (4, [[0, 1], [3, 1]], [1, 1]))


@pytest.mark.parametrize(
    "head", ["2\n0 1\n", "2 11\n0 1\n", "2 11 9\n0 1\n", "2 0 1\n", "2 0\n1\n"]
)
def test_a_stated_cost_is_told_from_the_first_entries(file, head):
    found = io.read_qaplib(file(head + "2 0\n0 3\n4 0\n"))
    np.testing.assert_equal(tuple(found), ([[0, 1], [2, 0]], [[0, 3], [4, 0]]))


@pytest.mark.parametrize("gap", [" ", "\n"])
def test_a_long_matrix_reads_whole_and_a_fault_deep_in_it_has_its_line(file, gap):
    entries = np.random.default_rng(0).integers(-(10**6), 10**6, 2 * 400**2)
    words = list(map(str, entries))
    np.testing.assert_array_equal(
        np.ravel(io.read_qaplib(file("400\n" + gap.join(words)))), entries
    )
    words[200_000] = "1-2"
    with pytest.raises(io.FormatError, match=f"line {2 + 200_000 * (gap != ' ')}: .*number.*'1-2'"):
        io.read_qaplib(file("400\n" + gap.join(words)))


@pytest.mark.parametrize(("head", "mark"), [("", ""), ("p edge ", "e ")])
def test_a_long_edge_list_reads_whole_and_a_fault_deep_in_it_has_its_line(file, head, mark):
    rows = np.column_stack([*np.triu_indices(500, 1), np.arange(124_750) % 7 - 3])
    lines = [f"{head}500 {len(rows)}", *(f"{mark}{i + 1} {j + 1} {w}" for i, j, w in rows.tolist())]
    graph = io.read_maxcut(file("\n".join(lines)))
    np.testing.assert_array_equal(np.column_stack(graph[1:]), rows)
    lines[120_000] = f"{mark}1 501 1"
    with pytest.raises(io.FormatError, match=r"line 120001: a vertex .* found 501"):
        io.read_maxcut(file("\n".join(lines)))


def test_every_published_instance_reads_and_gives_a_sound_start(data):
    start_of = jax.jit(problems.TSP.start)
    for path in data.glob("*/*.*tsp"):
        start = start_of(problems.TSP(io.read_tsplib(path).costs[:40, :40]))
        np.testing.assert_allclose(np.asarray(start.probs).sum(axis=1), 1, rtol=1e-5)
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


@pytest.mark.parametrize("size", range(1, 7))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_reads_back(file, layout, size):
    costs = np.triu(np.random.default_rng(size).integers(0, 10**12, (size, size)), 1)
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
        (io.read_tour, "TOUR_SECTION\n1\n4\n2\n-1", "line 3: .* from 1 to 4, but lacks city 3"),
        (io.read_tour, "TOUR_SECTION\n1\n2", "line 3: the file ends before the -1"),
        (io.read_tour, "TOUR_SECTION\n1 2 3 -1\n2 1 -1", "line 3: the list ends after 2 of 3"),
        (io.read_tour, "DIMENSION: 2\nTOUR_SECTION\n1 2\n3 -1", "line 4: .*DIMENSION too small"),
        (io.read_tour, "DIMENSION: 3\nTOUR_SECTION\n3\n0\n1", "line 4: .* from 0 to 3, but lacks"),
        (io.read_tour, "TOUR_SECTION\n1 2 -1\nDIMENSION: 3", "line 3: DIMENSION is 3, but"),
        (io.read_maxcut, "c\ne 1 2", "line 2: an edge comes before the line 'p edge"),
        (io.read_maxcut, "p cnf 3 1\n1 2 0", "line 1: expected 'p edge'"),
        (io.read_maxcut, "p edge 3 2\ne 1 2\n", "line 2: the file ends before edge 2 of 2"),
        (io.read_maxcut, "p edge 3 1\ne 1 2\ne 2 3\n", "line 2: .* states 1 edges, but more"),
        (io.read_maxcut, "p edge 3 2\ne 1 2\n2 3\n", "line 3: expected 'e' and two vertices"),
        (io.read_maxcut, "p edge 3 3\ne 1 2 5\ne 2 1 6\ne 2 3 1\n", "line 3: .*another weight"),
        (io.read_qaplib, "2 11\n1 2\n3 4\n5 6\n7", "line 5: the file ends before number 8"),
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


def test_plain_numbers_that_are_also_valid_utf_16_are_read_as_ascii(file):
    found = io.read_qaplib(file("2\n" + "\t".join(["1.5"] * 8) + "\n"))
    np.testing.assert_array_equal(found, np.full((2, 2, 2), 1.5))


@pytest.mark.parametrize("zeros", [1, 4])
def test_zero_bytes_join_no_numbers(file, zeros):
    with pytest.raises(io.FormatError, match="line 2"):
        io.read_qaplib(file(b"1\n1" + b"\0" * zeros + b"2 3\n"))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf_16_keeps_its_signs_spaces_and_comments(file, encoding):
    text = "# \u4e0a\u6d77\n3 2\n1\u30002 \u22121\n2 3 -5\n"
    assert io.read_maxcut(file(text.encode(encoding))).weights.tolist() == [-1, -5]


def test_a_message_names_an_encoding_that_was_guessed(file):
    with pytest.raises(io.FormatError, match=r"line 1: expected a keyword.* \(read as \w+\)$"):
        io.read_tsplib(file(b"\x89PNG\r\n\x1a\n" + bytes(range(256))))


def test_cities_may_be_numbered_from_0_but_not_both_ways(tmp_path):
    (path := tmp_path / "cities").write_text(CITIES.replace("\n3 -5", "\n0 -5"), "utf-8")
    assert io.read_tsplib(path).coordinates.tolist() == [[-5, 12], [0, 0], [3, 4]]
    path.write_text(CITIES.replace("\n1 0 0", "\n0 0 0"), "utf-8")
    with pytest.raises(io.FormatError, match="line 8: the cities run from 0 to 3"):
        io.read_tsplib(path)


def test_a_gzip_file_is_held_to_the_size_limit_and_damage_is_named(tmp_path, monkeypatch):
    packed = gzip.compress(b"1 " * 2**20)
    (path := tmp_path / "graph.gz").write_bytes(packed[:-20])
    with pytest.raises(io.FormatError, match="the gzip file is damaged"):
        io.read_maxcut(path)
    path.write_bytes(packed)
    monkeypatch.setattr("jaxcem.io.text._MOST_BYTES", 2**20)
    with pytest.raises(io.FormatError, match="larger than the limit of 1 MB"):
        io.read_maxcut(path)


@pytest.mark.parametrize(
    ("read", "head"),
    [
        (io.read_maxcut, ""),
        (io.read_maxcut, "9 9\n"),
        (io.read_qaplib, "2\n"),
        (io.read_tsplib, "DIMENSION: 9\nNODE_COORD_SECTION\n"),
        (io.read_tour, "DIMENSION: 9\nTOUR_SECTION\n"),
    ],
)
def test_a_file_on_one_line_is_refused_in_a_few_times_its_size(tmp_path, read, head, monkeypatch):
    (path := tmp_path / "long").write_text(head + "12 " * 10**6)
    monkeypatch.setattr("jaxcem.io.text._MOST_BYTES", 4 * 10**6)
    monkeypatch.setattr("jaxcem.io.text._BLOCK", 2**12)
    tracemalloc.start()
    try:
        with pytest.raises(io.FormatError):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 8 * path.stat().st_size
    finally:
        tracemalloc.stop()
