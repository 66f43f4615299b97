"""Methods for rare events."""
