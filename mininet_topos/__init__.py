"""IoT topologies, seeded traffic, and a Mininet lab that touches nothing else on the machine."""
