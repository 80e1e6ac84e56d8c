"""Federated training on MNIST, as a Flower app and as plain functions."""
