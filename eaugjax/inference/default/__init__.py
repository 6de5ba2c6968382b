"""The default test: a posterior over sparse models, joined with the F test."""
