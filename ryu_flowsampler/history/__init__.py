"""The history file: its format, and how it is written, kept small and read."""
