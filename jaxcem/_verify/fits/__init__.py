"""The check of a fit, and its standard errors."""
