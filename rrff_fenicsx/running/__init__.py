"""``rrff run``: a program that is accelerated and recorded without an edit."""
