"""Tables and figures, from a stored run alone."""
