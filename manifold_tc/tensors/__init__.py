"""The factored tensors and their algebra."""
