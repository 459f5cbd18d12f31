"""Opening, decoding and replacing files safely."""
