"""Vector arithmetic, steppers and sensitivity systems. Knows no model, spec or terminal."""
