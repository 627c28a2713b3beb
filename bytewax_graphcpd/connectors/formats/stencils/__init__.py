"""The quickest way to read text records, which needs Numba: most are one piece of text with a few blanks filled in."""
