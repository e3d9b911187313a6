"""The poller, which turns the scheduler's picks into requests, and replies into readings."""
