"""What every other folder builds on: errors, limits, threads, progress and atomic output."""
