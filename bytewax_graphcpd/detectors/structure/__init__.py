"""`structure`: changes in how binary sensors depend on each other."""
