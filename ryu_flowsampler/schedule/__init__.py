"""The scheduler, which decides where each flow is read, for the controller and the simulator."""
