"""How far to trust an estimate: error bars, tests, profiles and warnings."""
