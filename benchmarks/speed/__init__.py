"""Speed and memory, as ratios to yardsticks that run side by side."""
