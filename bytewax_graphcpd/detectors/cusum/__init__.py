"""`cusum` and `consensus-cusum`: cumulative sums of the residuals' energy."""
