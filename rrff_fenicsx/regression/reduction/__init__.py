"""From long vectors to few coordinates: scales and POD."""
