"""One module for each kind of file or frame. Each gives rows or readings, and knows no Panel."""
