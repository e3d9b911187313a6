"""The estimator, which turns readings into totals, rates, link loss and the traffic matrix."""
