"""From TOML to a frozen problem."""
