"""The values that options may take. The command reads them without importing JAX."""

STATISTICS = ("auto", "restricted", "wald", "fitted")
ERRORS = ("auto", "gaussian", "t", "laplace", "kernel", "wild")
FAMILIES = ("auto", "gaussian", "binomial")
SCORES = ("ridge", "nodewise")
LAM_RULES = ("scaled", "cv", "cv1se")
MISSING_POLICIES = ("error", "drop-rows", "drop-columns", "impute")
