"""The built-in sinks, one entry point each."""
