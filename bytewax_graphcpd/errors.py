"""The errors that the package raises on purpose."""


class InputError(ValueError):
    """The user's data or settings are wrong, and the message says how."""


class DeliveryError(RuntimeError):
    """A broker did not confirm a record, or stopped serving them."""


EXPECTED = InputError, DeliveryError, OSError
"""Failures that a message explains better than a traceback."""
