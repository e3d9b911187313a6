"""What the network looks like: switches, links, hosts, routes and rules."""
