"""What is fitted to one response: lam, sigma, the other effects and the law of the errors."""
