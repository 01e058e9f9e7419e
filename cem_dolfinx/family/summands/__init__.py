"""The fine equations of all members at once, as sums over products of the multipliers."""
