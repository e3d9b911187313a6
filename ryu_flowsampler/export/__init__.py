"""What the controller serves: metrics, the JSON routes and the live page."""
