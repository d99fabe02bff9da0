"""Many equal values at a site's lowest, such as dry days or a detection limit."""
