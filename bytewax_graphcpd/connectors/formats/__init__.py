"""From bytes to readings and tables, whatever they came from."""
