"""From checked input to a fit, new or stored, for the tools and the estimator alike."""
