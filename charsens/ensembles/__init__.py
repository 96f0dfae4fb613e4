"""Parameters in; moments, sensitivities and samples out, to a stated accuracy."""
