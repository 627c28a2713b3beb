"""The screen, which finds what is no measurement. That is a fault of its sensor, and is missing to all later steps."""
