"""Any model as one checked, chunked call; the only place that calls a user's model."""
