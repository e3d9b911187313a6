"""The energy model, which the controller, the simulator and the policy `lifetime` share."""
