"""What ``rrff demo`` runs."""
