"""What Numba compiles: loops that allocate, or that share out microseconds of work. A default fit imports none."""
