"""Our own formats: models, datasets and the journal."""
