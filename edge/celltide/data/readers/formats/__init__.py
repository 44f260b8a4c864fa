"""One module for each kind of file or frame. Each gives readings, and knows no Panel."""
