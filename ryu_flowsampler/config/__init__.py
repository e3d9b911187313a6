"""What the user has set: the settings, and the devices file."""
