"""Loops over numbers and arrays, written in plain Python and compiled in milliseconds.

Every fit needs the solver's driver, and Numba takes ten seconds over it and half a second to load it. This subset of
Python needs no type inference: a variable keeps the kind of its first value, and nothing is allocated.

A function means what it does in Python with NumPy's numbers, except that indices are unchecked and never negative,
an `int` must fit in 64 bits, and `and` and `or` give truth values.
"""
