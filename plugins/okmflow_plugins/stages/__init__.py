"""The built-in stages, one entry point each."""
