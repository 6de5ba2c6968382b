"""Laws, the runner, the bootstrap, tail probabilities and MCMC."""
