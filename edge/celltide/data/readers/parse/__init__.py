"""One field at a time: a number, a stamp, a KPI's expression."""
