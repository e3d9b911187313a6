"""The codecs for OpenFlow 1.3 messages, Ethernet frames and link probes. They hold no state."""
