"""What is learned: allocation, directions, drift and rotation."""
