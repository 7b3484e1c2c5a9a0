"""The built-in sources, stages and sinks. They use only what any other plugin may."""
