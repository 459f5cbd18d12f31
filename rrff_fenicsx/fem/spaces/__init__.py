"""Function spaces, and their Functions as vectors."""
