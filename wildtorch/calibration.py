"""Every number of the estimator that was fitted to data."""

TRUST = 0.3
DOUBT = (1.4, 1.5)
SLACK = (0.02, 0.3)
DISCORD = 1
WARNING_SPREAD = 0.35
