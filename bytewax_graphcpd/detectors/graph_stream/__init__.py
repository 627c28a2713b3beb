"""`graph-stream`: changes in a stream of whole graphs."""
