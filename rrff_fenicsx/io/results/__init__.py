"""Files and pictures to look at."""
