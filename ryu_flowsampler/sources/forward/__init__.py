"""Forward mode, in which the controller installs the rules that it reads."""
