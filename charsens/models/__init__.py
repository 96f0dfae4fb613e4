"""Fields with their derivatives, and the population that moves in them."""
