"""The built-in sources, one entry point each."""
