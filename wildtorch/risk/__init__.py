"""The estimate of the MSE, its calibrated bound and the training loss."""
