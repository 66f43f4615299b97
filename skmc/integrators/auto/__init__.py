"""The default integrator."""
