"""Methods whose relative error is proven."""
