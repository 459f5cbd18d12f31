"""The methods that propose answers, one a file. None reads a clock."""
