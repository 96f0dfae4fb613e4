"""One particle's path: sensitivity systems, steppers and step control, assembled into routines."""
