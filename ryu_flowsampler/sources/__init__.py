"""The sources of flows: forwarding, observing and announcing. `base.FlowSource` is all three."""
