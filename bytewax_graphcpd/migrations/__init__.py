"""Turns the model files and the state of earlier formats into today's."""
