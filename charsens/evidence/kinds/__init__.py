"""What the data say of a mixture's kinds."""
