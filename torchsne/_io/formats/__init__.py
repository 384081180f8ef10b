"""From a file or a DataFrame to a table's cells, with a module for each format."""
