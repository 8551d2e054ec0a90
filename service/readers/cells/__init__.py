"""What a cell or a column's name means, whatever the format: numbers, dates, times and units."""
