"""A live problem's own equations, projected on the span of its earlier solutions."""
