"""These classifiers learn online to tell the stream from the reference, for scorers to use."""
