"""The OpenFlow 1.3 wire format, and the connections that carry it."""
