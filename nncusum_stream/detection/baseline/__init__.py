"""What is due: the cycles and operating states of a series, and what is left without them."""
