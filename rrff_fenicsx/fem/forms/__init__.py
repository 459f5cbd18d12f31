"""The forms of a live problem: their inputs, and their assembly."""
