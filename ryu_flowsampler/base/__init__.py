"""Small tools that every layer may use: errors, fault counters, text, arrays and sockets."""
