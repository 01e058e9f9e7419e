"""Tables of delimited text: their syntax, headers, dates, and the grids that they hold."""
