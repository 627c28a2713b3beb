"""The mathematics of messages that several stations hear."""
