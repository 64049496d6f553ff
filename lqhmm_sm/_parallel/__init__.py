"""Worker pools, threads and progress reporting."""
