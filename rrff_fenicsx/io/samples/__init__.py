"""Other programs' arrays and fields, as samples."""
