"""The local correction: a small model, shared by all nodes, of the global one's residual."""
