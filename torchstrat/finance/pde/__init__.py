"""A model on a grid of prices, for the engines that use finite differences."""
