"""The proxy port."""
