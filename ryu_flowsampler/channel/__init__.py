"""The control channel: each switch's connection, and the requests that await replies on it."""
