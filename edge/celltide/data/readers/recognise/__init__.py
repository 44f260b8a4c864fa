"""Which of a table's rows is the header, which rows are data, and which column holds what."""
