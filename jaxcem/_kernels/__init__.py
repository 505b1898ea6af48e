"""From a traced function to a GPU kernel, in which each thread makes one call. It knows no method.

`translation.py` turns a jaxpr into a graph of operations on single numbers, `schedule.py` puts
those in order, `body.py` runs them as ordinary JAX, and `mosaic.py` launches that on a GPU.
"""
