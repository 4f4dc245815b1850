"""Parameter spaces, priors and pooling, the methods, and the `Fit` that they give."""
