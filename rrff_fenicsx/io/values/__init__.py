"""What an array or a table holds: fields at points, rows of numbers, or histories."""
