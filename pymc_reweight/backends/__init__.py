"""PyTensor graphs as functions of many draws at once."""
