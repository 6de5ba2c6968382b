"""The KKT map, tangent bases, log-Jacobians and uniqueness."""
