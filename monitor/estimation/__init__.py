"""Estimators that need no topology: moments, regression, noise, imputation and bad data. See `regression.regress`."""
