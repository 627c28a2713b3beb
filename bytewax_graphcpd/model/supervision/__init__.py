"""A model under an operator's control. Verdicts on incidents must reach the forecast, so one key holds both."""
