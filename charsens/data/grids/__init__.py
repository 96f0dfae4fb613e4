"""A spec's [tables]: from files to a grid of values, and from that to a spline."""
