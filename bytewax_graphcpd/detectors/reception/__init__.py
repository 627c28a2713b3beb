"""`reception`: stations that stop hearing messages."""
