"""What each sensor normally does, learned from history: its season, its peers and its noise."""
