"""Methods that sample from a density."""
