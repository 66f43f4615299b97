"""Methods that split the domain into boxes."""
