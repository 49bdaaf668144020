"""What one stream of a pipeline is judged by, where one profile does not say it all."""
