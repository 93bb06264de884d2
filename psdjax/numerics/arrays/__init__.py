"""The arrays that modules hold: their conversion, their batch shape and their ranges."""
