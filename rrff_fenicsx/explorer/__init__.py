"""A web page with a slider for each input of a surrogate. It runs on one rank."""
