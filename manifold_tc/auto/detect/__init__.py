"""What the automatic method notices in the data: order, periods, limits and outliers."""
