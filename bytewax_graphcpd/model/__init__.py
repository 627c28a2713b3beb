"""The model: how it is made, stored, and run over an array."""
