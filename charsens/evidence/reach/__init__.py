"""How far an interval must reach, where the Jacobian at the estimate does not say."""
