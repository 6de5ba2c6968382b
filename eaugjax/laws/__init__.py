"""Laws of the response: the protocol, the families and mixtures."""
