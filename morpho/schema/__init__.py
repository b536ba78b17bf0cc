"""The mapping between morpho's data and the store's records. Nothing else serialises."""
