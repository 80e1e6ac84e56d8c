"""A network with BatchNorm as a Flower app."""
