"""Forward mode: the controller installs the rules that it reads."""
