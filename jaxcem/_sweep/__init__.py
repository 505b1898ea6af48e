"""Sweeps: grids, grouping their points by program, the schedule of runs, and the table."""
