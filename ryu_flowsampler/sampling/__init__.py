"""Active flows, and which switch is asked about each of them in an epoch."""
