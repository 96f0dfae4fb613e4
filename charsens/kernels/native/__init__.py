"""Loops over numbers and arrays, written in plain Python and compiled in milliseconds.

Every fit needs the solver's driver, and Numba takes ten seconds over it and half a second to load it. This subset of
Python needs no type inference: a variable keeps the kind of its first value, and nothing is allocated.

A function means what it does in Python with NumPy's numbers, with these exceptions:

- Nothing is checked as it runs: indices and slices, which are never negative, overflow of an `int`, the width of a
  shift, a whole divisor of 0, a variable that was set in another branch, or a write to a read-only array.
- `and` and `or` give truth values, `**` gives a float, and truth values add as 0 and 1.
- Arrays of different kinds must not share memory.
"""
