"""The user's settings, predictors and responses, checked."""
