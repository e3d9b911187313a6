"""The monitor, which builds the layers below it and runs the epochs, with no socket or clock."""
