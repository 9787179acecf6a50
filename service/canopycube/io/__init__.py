"""Storage, the network, and files as people save them."""
