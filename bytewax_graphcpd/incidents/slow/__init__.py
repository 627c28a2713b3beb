"""The tests of slow changes, over days and weeks. They run beside the incidents, and so know what was accepted."""
