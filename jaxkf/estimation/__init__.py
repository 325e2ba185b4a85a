"""From data to states: steps, filters, smoothers, the likelihood and its score."""
