"""The sockets, the clock and the event loop, and the only code that names Ryu or os-ken."""
