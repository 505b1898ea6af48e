"""Readers for tours, cuts and assignments: a file in, NumPy arrays out."""

from jaxcem.io.edge_list import read_maxcut
from jaxcem.io.qaplib import read_qaplib, read_qaplib_solution
from jaxcem.io.text import FormatError
from jaxcem.io.tsplib import read_tour, read_tours, read_tsplib, write_tour

__all__ = [
    "FormatError",
    "read_maxcut",
    "read_qaplib",
    "read_qaplib_solution",
    "read_tour",
    "read_tours",
    "read_tsplib",
    "write_tour",
]
