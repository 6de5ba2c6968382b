"""The test by the de-biased group Lasso and its bootstrap."""
