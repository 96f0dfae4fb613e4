"""A spec and its data as a loss: targets, weights, residual and Jacobian."""
