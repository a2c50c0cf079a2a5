"""Every number of the estimator that was fitted to data.

Written by ``benchmarks/calibrate.py``, from scikit-image's pictures under simulated noise and from
the tuning pairs named in ``benchmarks/pairs.py``. A pair of numbers holds for independent and for
correlated noise; between them goes the degree of correlation.
"""

TRUST = 0.2  # the weight of the wild form against the pilot's, under correlated noise
SEARCH_TRUST = 4  # its odds in a search, for a pilot that leaves all the noise
DOUBT = (1.4, 2.3)  # times the network's own standard error
SLACK = (0.02, 0.02)  # the relative standard error of an optimism
DISCORD = 1  # the standard error for each unit by which the two forms differ
WARNING_SPREAD = (0.32, 0.87)  # of the MSE: a larger standard error gets a warning
