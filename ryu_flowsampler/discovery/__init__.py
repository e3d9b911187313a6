"""Discovery, which finds the links between switches by probing their ports."""
