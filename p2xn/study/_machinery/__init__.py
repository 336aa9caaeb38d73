"""Who does the work and where it is kept: processes, clusters and resuming. No chemistry."""
