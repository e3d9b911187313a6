"""OpenFlow 1.3 switches with real tables, hosts and traffic, and none of the product's code."""
