"""Reading and writing the input topic, and forwarding sources to it."""
