"""Ways to judge a pipeline's clustering without running it."""
