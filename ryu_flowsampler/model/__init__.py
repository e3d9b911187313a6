"""What is known of the network: its switches, links, hosts, paths and flows."""
