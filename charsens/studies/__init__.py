"""One file for each thing that a user asks for, short enough to read as its recipe."""
