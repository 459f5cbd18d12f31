"""The two encodings of VTK datasets: XML, and the legacy format."""
