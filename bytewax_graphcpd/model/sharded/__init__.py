"""A chain that is divided among keys: what they send each other, and what they store. It needs no dataflow."""
