"""Thresholds that follow the season, the hour, a formula or a table, and the laws on either side of them."""
